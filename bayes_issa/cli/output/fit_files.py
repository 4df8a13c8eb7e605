"""What ``run`` makes of a fit alone."""

import hashlib

import numpy as np
import pandas as pd

from bayes_issa.cli.output.results import Result
from bayes_issa.fit.fit import Fit
from bayes_issa.fit.posterior.summaries import MOVEMENT_COLUMNS


def fit_tables(fit: Fit) -> dict[str, pd.DataFrame]:
    """By the name of their file."""
    kernel = fit.posterior.design.kernel
    moves = kernel is not None and kernel.main_terms
    movement = fit.movement() if moves else pd.DataFrame(columns=list(MOVEMENT_COLUMNS))
    return {Result.SUMMARY: fit.summary(), Result.MOVEMENT: movement}


def draws_mark(fit: Fit) -> str:
    """A checksum that tells one fit from another."""
    draws = fit.posterior.draws["beta"].transpose("chain", "draw", "id", "term").to_numpy()
    return hashlib.sha256(np.ascontiguousarray(draws, "<f8").data).hexdigest()
