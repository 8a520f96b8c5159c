"""Probabilities and moments of a normal vector on the positive orthant."""
