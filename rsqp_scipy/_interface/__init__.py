"""The public functions. They read arguments by SciPy's conventions, and report the outcome of a solve."""
