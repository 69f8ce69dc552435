"""What follows a successful solve with noise: error bars, and the options `refine` and `confidence`."""
