"""What follows a success under noise: error bars, and the options `refine` and `confidence`."""
