"""Tests that also look at other parameter values."""
