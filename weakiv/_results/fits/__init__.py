"""One class of results for each model, and what they share."""
