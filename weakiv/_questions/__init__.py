"""From what a user asks by name to what answers at a null, on a grid and as a set."""
