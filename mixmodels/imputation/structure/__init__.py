"""What a table's structure says of its gaps, whether it was found or told."""
