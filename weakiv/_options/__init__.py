"""What a user passes besides the formula, read and checked."""
