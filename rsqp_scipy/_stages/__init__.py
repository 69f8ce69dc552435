"""The sequence of stages that makes up a solve, and the choice of the point that it returns."""
