"""Trying the default imputer on cells whose values are known."""
