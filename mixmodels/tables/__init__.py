"""A user's table to arrays and back."""
