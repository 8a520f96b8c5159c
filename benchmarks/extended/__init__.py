"""The speed of a mixture inside a user's PyMC model."""
