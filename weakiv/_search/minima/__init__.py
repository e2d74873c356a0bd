"""The minima of S."""
