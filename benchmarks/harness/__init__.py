"""What all suites share: running jobs, calling solvers, and writing the results."""
