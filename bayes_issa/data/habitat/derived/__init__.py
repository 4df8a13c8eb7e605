"""Layers computed from others: terrain, distances and focal means."""
