"""The compiled conditionals that all families share."""
