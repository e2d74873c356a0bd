"""Moment processes and their covariances. NumPy and SciPy only."""
