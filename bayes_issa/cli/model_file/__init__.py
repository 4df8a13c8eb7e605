"""A model file's keys, and the Python arguments that they stand for."""
