"""Models: each turns data into estimates and a moment process."""
