"""Tests, each a function of a moment process. NumPy and SciPy only."""
