"""Evaluation in parallel. What a worker imports from here must stay light: NumPy, but no SciPy."""
