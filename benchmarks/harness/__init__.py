"""The code that the suites have in common: running jobs, calling solvers, and writing the results."""
