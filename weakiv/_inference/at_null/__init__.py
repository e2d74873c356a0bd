"""Tests that need only the moments and their derivatives at the null."""
