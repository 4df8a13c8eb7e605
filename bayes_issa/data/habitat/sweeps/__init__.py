"""The cells along and around a step."""
