"""Draws, and their summaries, effects, paths and maps."""
