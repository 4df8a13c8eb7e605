"""From a fit to its spatial field."""
