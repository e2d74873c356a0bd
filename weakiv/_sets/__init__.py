"""Confidence sets and the inversion of tests."""
