"""Null laws, quadrature and draws. NumPy and SciPy only."""
