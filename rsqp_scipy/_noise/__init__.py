"""Noise levels, estimated from values along a line, and the detection of failed evaluations."""
