"""The only code that calls the user's functions.

`adapters` wraps each callable. `evaluator` counts the calls and enforces the budgets, and uses `journal` and
`workers` if the user has asked for them. `functions` stacks the returned values into one vector F(x) and
keeps it in `store`. Nothing here knows about the optimization method.
"""
