"""Linear IV with many instruments."""
