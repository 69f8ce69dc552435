"""Algorithm 1 of Oztoprak and Byrd, "A Noise Tolerant SQP Algorithm for Inequality Constrained Optimization".

The modules call this "the paper". `_solver/loop.py` states the algorithm and defines the notation. The steps
are here, and all local models share them. Values and derivatives come from an `Oracle`, so nothing here calls
the user's functions.
"""
