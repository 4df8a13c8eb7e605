"""NUTS, Laplace's method and maximum likelihood."""
