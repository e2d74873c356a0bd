"""From formulas and columns to a numeric design of full rank."""
