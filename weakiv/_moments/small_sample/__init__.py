"""The calibration of moments from a small sample."""
