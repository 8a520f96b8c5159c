"""The mathematics: laws for the weights, component families and their priors."""
