"""The likelihood, the PyMC model, sampling and the fit."""
