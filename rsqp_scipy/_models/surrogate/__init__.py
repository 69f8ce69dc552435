"""Algorithm 1 on a model that is fitted to all evaluations, and what that model says of the answer."""
