"""Tracks and steps."""
