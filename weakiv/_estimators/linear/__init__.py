"""Linear IV with few instruments."""
