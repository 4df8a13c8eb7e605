"""Given their spreads, and a quadratic likelihood, all effects are one sparse Gaussian."""
