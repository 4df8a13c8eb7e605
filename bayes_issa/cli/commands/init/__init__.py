"""``bayes-issa init``: write a model file from the data."""
