"""How the rows of a sample depend on each other: one class for each kind."""
