"""A spatial field, integrated out so that the other samplers can fit what is left."""
