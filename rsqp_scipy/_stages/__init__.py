"""A run: its stages, and which follows which."""
