"""Samples in, an Iterate out: values and derivatives, with their error bounds."""
