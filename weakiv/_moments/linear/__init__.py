"""Moments that are linear in the parameters."""
