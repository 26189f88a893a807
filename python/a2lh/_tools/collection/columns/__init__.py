"""What a value is, and what a row means: from a user's table to typed records."""
