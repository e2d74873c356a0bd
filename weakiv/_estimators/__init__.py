"""Estimators, and the moment processes that they start from."""
