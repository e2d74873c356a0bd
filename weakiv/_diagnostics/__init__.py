"""Measures of strength and tests of a model, as numbers."""
