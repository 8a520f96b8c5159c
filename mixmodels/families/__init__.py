"""The families of components, each whole in its folder, and the catalogue of models."""
