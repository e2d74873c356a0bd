"""The documented methods of results, as functions that the classes list."""
