"""Tests for linear IV that depend on the data only through the statistic Q."""
