"""Places and times on the Earth."""
