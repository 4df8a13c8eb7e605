"""Step-length and turn distributions."""
