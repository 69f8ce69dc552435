"""Derivatives for Algorithm 1, supplied or by differences, and the probes that test them."""
