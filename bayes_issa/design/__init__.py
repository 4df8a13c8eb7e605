"""Controls, formulas and the design matrix."""
