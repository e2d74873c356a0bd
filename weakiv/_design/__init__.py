"""From columns to a numeric design of full rank."""
