"""Quantile regression, with and without instruments."""
