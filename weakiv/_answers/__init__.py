"""The values that a fit hands out: tests, sets, regions, first stages and responses."""
