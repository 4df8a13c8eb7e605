"""Layers that differ by time or by animal."""
