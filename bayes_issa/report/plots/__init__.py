"""The figures, each with its numbers."""
