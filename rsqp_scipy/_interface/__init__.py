"""SciPy's conventions in, an OptimizeResult out."""
