"""The default imputer."""
