"""Errors, seeds, progress, parallel work and atomic writes."""
