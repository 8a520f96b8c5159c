"""The latent class model, whose components have no numeric columns."""
