"""How a fit with a spatial field chooses among the steps of some strata."""

from collections.abc import Iterator

import numpy as np

from bayes_issa.core.arrays import Floats, Ints
from bayes_issa.data.covariates.step_table import StepTable
from bayes_issa.fit.posterior.field.draws import FieldDraws
from bayes_issa.fit.samplers.field.problem import blocks_given, plain_choices
from bayes_issa.model.hierarchy.effects import Hierarchy
from bayes_issa.model.likelihood.blocks import Blocks


def _row_values(field: FieldDraws, strata: StepTable, picks: Ints) -> Iterator[Floats]:
    """The field at the end of every row, in each of these draws."""
    x, y = strata.end
    ends = np.searchsorted(strata.animal[strata.stratum], np.arange(1, len(strata.animals)))
    ends = ends if field.term.by_animal else ends[:0]
    parts = zip(np.split(x, ends), np.split(y, ends), strata.animals, strict=False)
    return map(np.concatenate, zip(*(field.at(*part, picks) for part in parts), strict=True))


def log_chances(
    field: FieldDraws, strata: StepTable, picks: Ints, betas: Floats
) -> Iterator[Floats]:
    """Of every row in each of these draws, whose packed ``betas[draw, unit, term]`` are given."""
    choices = plain_choices(field.posterior.hierarchy, strata)
    for beta, values in zip(betas, _row_values(field, strata, picks), strict=True):
        yield choices.log_chances(beta.ravel(), values)


def used_chances(field: FieldDraws, strata: StepTable, picks: Ints) -> Floats:
    """The log-likelihood ``[stratum, draw]`` of the fitted strata."""
    each = log_chances(field, strata, picks, field.betas[picks])
    return np.array([logs[strata.first_rows] for logs in each], np.float32).T


def blocks_at_mean(field: FieldDraws, hierarchy: Hierarchy, strata: StepTable) -> Blocks:
    """The fitted strata, packed with the field's mean. `FieldDraws.narrowing` goes with them."""
    basis = field.lattice.basis(*field.term.places(strata))[0]
    return blocks_given(basis @ field.kept["mean"], hierarchy, strata)
