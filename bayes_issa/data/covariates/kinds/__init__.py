"""The kinds of covariate, one a file, and the geometry that they share."""
