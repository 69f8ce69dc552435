"""After a success under noise: refinement, safety margins and error bars."""
