"""The default imputer's compiled steps."""
