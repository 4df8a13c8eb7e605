"""Raster and vector covariates, and their values at points and on grids."""
