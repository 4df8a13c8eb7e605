"""From a design and its strata to the bare arrays that define a posterior."""

import numpy as np
import pandas as pd

from bayes_issa.core.arrays import Ints
from bayes_issa.core.errors import BayesIssaError
from bayes_issa.data.covariates.step_table import StepTable
from bayes_issa.data.covariates.variables import Values
from bayes_issa.data.strata.offset import log_proposal, own_kernels
from bayes_issa.fit.samplers.problem import Problem, Tier
from bayes_issa.model.design.design import Design
from bayes_issa.model.design.grouping import LABEL_COLUMN
from bayes_issa.model.hierarchy.correlation import Correlation
from bayes_issa.model.hierarchy.link import (
    GROUP,
    Link,
    baseline_parameters,
    heavy_tailed,
    varying_terms,
)
from bayes_issa.model.hierarchy.priors import GivenPriors, make_priors
from bayes_issa.model.likelihood.blocks import pack


def pose_problem(
    design: Design, strata: StepTable, values: Values, pooling: str, slopes: str, given: GivenPriors
) -> Problem:
    """Pack the data, and lay out the hierarchy and its priors."""
    tiers, unit = _tiers(design, strata, pooling, slopes)
    columns = (column.evaluate(values, centred=True) / column.scale for column in design.columns)
    log_q = log_proposal(strata, design.kernel)
    offset = None if log_q is None else -log_q
    blocks = pack(columns, len(design.columns), offset, strata.sizes, unit)

    start, mean_length = np.zeros((blocks.animals, blocks.terms)), np.nan
    if design.kernel and strata.tentative:
        mean_length = strata.steps["sl_"].to_numpy()[strata.first_rows].mean()
        own = [baseline_parameters(design, kernel) for kernel in own_kernels(strata, design.kernel)]
        start[unit] = np.array(own)[strata.animal]
    spreads = np.any([tier.varying for tier in tiers], axis=0) & (pooling == "partial")
    priors = make_priors(design, mean_length, given, spreads)
    smooths = pd.factorize(pd.Series([column.smooth for column in design.columns]))[0]
    link = Link.of(design).times(design.scales)
    return Problem(blocks, link, priors, pooling, start, tiers, smooths)


def _tiers(
    design: Design, strata: StepTable, pooling: str, slopes: str
) -> tuple[tuple[Tier, ...], Ints]:
    """The tiers from the top down, and each stratum's member of the last."""
    levels = [("", strata.animal, strata.animals)]
    if design.grouping:
        _require_two_levels(design, strata, pooling)
        index, labels = pd.factorize(strata.shared[LABEL_COLUMN])
        levels.insert(design.grouping.within, (GROUP, index, list(labels)))
    if pooling == "partial":
        _refuse_confounded(design)
    tiers, above = [], np.zeros(len(strata), int)
    for suffix, index, members in levels:
        varying, asked = varying_terms(design, pooling, suffix), Correlation.of(design, suffix)
        correlation = asked if pooling == "partial" and asked.labels else None
        heavy = heavy_tailed(design, slopes) & varying & (pooling == "partial" and not suffix)
        if slopes == "student" and not suffix:
            _require_student(bool(heavy.any()), correlation)
        owners = np.array([column.smooth or column.label for column in design.columns])
        parent = above[np.unique(index, return_index=True)[1]]
        shares = pd.factorize(owners[varying])[0]
        tiers.append(Tier(suffix, members, parent, varying, shares, correlation, heavy))
        above = index
    return tuple(tiers), above


def _require_two_levels(design: Design, strata: StepTable, pooling: str) -> None:
    name = design.grouping and design.grouping.name
    if len(strata.animals) == 1:
        raise BayesIssaError(
            f"Slopes by '{name}' need several animals, but there is one. To let its parts differ, "
            "give each an id of its own, or use an interaction."
        )
    if pooling != "partial":
        raise BayesIssaError(
            f"Slopes by '{name}' are part of a hierarchy, which pooling='{pooling}' turns off. "
            "Remove one or the other."
        )
    if not any(column.varies for column in design.columns):
        raise BayesIssaError(
            f"Slopes vary by '{name}' but none by animal, which takes each animal's steps for "
            "more evidence than they are. Add a bar for id, or write herd/id or id/year."
        )


def _refuse_confounded(design: Design) -> None:
    """Refuse slopes whose spread the data cannot tell from a fixed effect's, or from another's."""
    herd = design.grouping.name if design.grouping and not design.grouping.within else None
    columns = [column.basis for column in design.columns]
    for column in columns:
        if column.block is not None and "animal" in column.depends:
            raise BayesIssaError(
                f"'{column.label}' has a trait, which is the same for all of an animal's steps, so "
                "its slope cannot be correlated with others by animal. Move it out of the bar."
            )
        for name, random in ("id", "varies"), (herd, "in_group"):
            rest = {factor for factor in column.factors if factor.variables != (name,)}
            if len(rest) < len(set(column.factors)) and any(
                getattr(other, random) and set(other.factors) == rest for other in columns
            ):
                raise BayesIssaError(
                    f"'{column.label}' gives each {name} a fixed slope where it has a random one "
                    "too, and the two cannot be told apart. Remove one of them."
                )


def _require_student(has_terms: bool, correlation: Correlation | None) -> None:
    if not has_terms:
        raise BayesIssaError(
            "slopes='student' needs a slope that varies between several animals, with "
            "pooling='partial', other than the step length's. Remove it."
        )
    if correlation:
        raise BayesIssaError(
            "Slopes cannot be both correlated and slopes='student'. Remove that, or write || for |."
        )
