"""The design, its likelihood, and the hierarchy on its coefficients."""
