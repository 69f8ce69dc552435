"""Algorithm 1 with a quasi-Newton matrix and a line search: its stopping rules, diagnostics and recovery."""
