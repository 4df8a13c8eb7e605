"""TEMPORARY: use `conditional`."""  # TEMPORARY

from bayes_issa.model.likelihood.kernels import (  # noqa: F401
    log_likelihoods,
    rows_and_probabilities,
    summed_probabilities,
)
