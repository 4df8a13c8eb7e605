"""The analyses that the paper sets beside an iSSA."""
