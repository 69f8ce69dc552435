"""A bundle method for functions with kinks (jumps of the gradient), on which Algorithm 1 stalls."""
