"""Algorithm 1 in a trust region, on a surrogate model: a Gaussian-process regression of nearby evaluations.

`regression` and `posterior` define the Gaussian process. `builder` keeps the sample set and fits a
`SurrogateModel` around each iterate. `local_model` is what the main loop uses.
"""
