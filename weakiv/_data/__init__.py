"""From a user's table to columns, the rows in use and a calendar."""
