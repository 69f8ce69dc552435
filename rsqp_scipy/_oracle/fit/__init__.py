"""The fitted oracle: values, derivatives, curvature and their errors, from all nearby evaluations."""
