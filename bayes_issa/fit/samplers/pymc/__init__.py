"""All that knows PyMC, PyTensor, nutpie or JAX."""
