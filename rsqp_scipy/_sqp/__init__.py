"""Algorithm 1 of Oztoprak and Byrd, "A Noise Tolerant SQP Algorithm for Inequality Constrained Optimization".

The modules call this "the paper". `loop.py` states the algorithm, defines the notation, and names the module
of each step. Nothing here calls the user's functions: values and derivatives come from an `Oracle`.
"""
