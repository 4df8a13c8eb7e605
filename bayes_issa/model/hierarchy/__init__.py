"""How coefficients differ between animals, and their priors."""
