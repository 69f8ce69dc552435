"""What is known of the functions: their values, which runs failed, noise levels and typical sizes."""
