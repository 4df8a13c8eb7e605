"""From a model to its posterior, and what can be asked of that."""
