"""The noisy oracle of Algorithm 1: values and derivatives with their error bounds, and tests of both."""
