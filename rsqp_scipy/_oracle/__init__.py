"""The only layer that calls the user's functions: values and derivatives, with their error bounds."""
