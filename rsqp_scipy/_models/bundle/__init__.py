"""Functions with kinks, where Algorithm 1 stalls."""
