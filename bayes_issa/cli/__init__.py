"""Model files and commands."""
