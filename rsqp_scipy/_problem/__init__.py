"""The problem in the solver's form: the map to (f, c), points, linear constraints and variable scales."""
