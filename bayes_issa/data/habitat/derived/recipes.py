"""TEMPORARY."""

from bayes_issa.data.habitat.recipes import recipe_change

__all__ = ["recipe_change"]
