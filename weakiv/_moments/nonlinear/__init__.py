"""Moments that are known point by point, within bounds."""
