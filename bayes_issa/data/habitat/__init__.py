"""Layers and landscapes."""
