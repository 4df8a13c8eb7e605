"""A spatial field in the formula: its knots, its prior, and the steps that it weights."""
