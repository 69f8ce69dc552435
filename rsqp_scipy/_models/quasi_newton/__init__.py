"""Algorithm 1 with a line search: when it pauses, and what it tries before it gives up."""
