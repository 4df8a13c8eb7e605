"""One fold of a cross-validation: refit without some strata, and predict them."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from scipy import special

from bayes_issa.checks.parts.fitted import member_draws, packed
from bayes_issa.checks.parts.refit import refit
from bayes_issa.core.arrays import Floats, Ints
from bayes_issa.core.errors import BayesIssaError
from bayes_issa.core.seeds import stream
from bayes_issa.fit.fit import Fit
from bayes_issa.fit.posterior.levels import level_draws
from bayes_issa.fit.posterior.study import Study
from bayes_issa.fit.samplers.problem import Problem
from bayes_issa.model.design.grouping import take_strata
from bayes_issa.model.hierarchy.link import Link
from bayes_issa.model.likelihood.pointwise import log_likelihoods, summed_probabilities

_DRAWS = 2000


@dataclass(frozen=True)
class HeldOut:
    """`fold` numbers each stratum's, and `parts` names each fold for a message."""

    study: Study
    problem: Problem
    fold: Ints
    parts: list[str]
    seed: int

    def __call__(self, number: int) -> tuple[Floats, list[str]]:
        """For the fold's strata: log score, that of movement alone, and controls beaten."""
        study, blocks, held = self.study, self.problem.blocks, self.fold == number
        seed = int(stream(self.seed, "fold", number).integers(2**31))
        strata = study.require_strata("A refit")
        training = take_strata(strata, np.flatnonzero(~held))
        fit, doubts = refit(study, training, seed, self.parts[number])
        baseline, kept = None, movement_terms(study)
        if 0 < len(kept) < blocks.terms:
            part = f"{self.parts[number]} and with movement terms alone"
            baseline, more = refit(_restricted(study, kept), training, seed, part)
            doubts += more
        scores = np.empty((3, len(held)))
        table = blocks.table[np.logical_or.reduceat(held, blocks.table[:, 4])]
        for unit in np.unique(table[:, 0]):
            betas = self._draws(fit, unit, seed, self.parts[number])
            moving = betas if len(kept) == blocks.terms else np.zeros_like(betas)
            if baseline:
                moving[:, kept] = self._draws(baseline, unit, seed, self.parts[number])
            for block in table[table[:, 0] == unit]:
                own = slice(block[4], block[4] + block[5])
                for row, draws in enumerate((betas, moving)):
                    each = log_likelihoods(draws, blocks.values, block)
                    scores[row, own] = special.logsumexp(each, axis=1) - np.log(len(draws))
                chances = summed_probabilities(betas, blocks.values, block)
                scores[2, own] = _beaten(chances, strata.sizes[own])
        return scores[:, held], doubts

    def _draws(self, fit: Fit, unit: int, seed: int, part: str) -> Floats:
        """A unit's packed ``beta[draw, term]``: its own if the refit knows it, or else new."""
        posterior, study = fit.posterior.draws, fit.posterior.study
        count = posterior.sizes["chain"] * posterior.sizes["draw"]
        picks = np.arange(_DRAWS) * count // _DRAWS
        lineage = self._lineage(unit, grouped=bool(study.design.grouping))
        own, *above = (_known(posterior, *member) for member in lineage)
        if study.pooling == "complete":
            own = member_draws(posterior)[0]
        if own is not None:
            betas = own[picks]
        elif study.pooling == "partial":
            if above and above[0] is not None:
                posterior = _centred_on(posterior, study, lineage[1][0], above[0])
            betas = level_draws(posterior, study, "new", picks, seed)[0][:, 0]
        else:
            betas = np.array(np.nan)
        if np.isnan(betas).any():
            raise BayesIssaError(
                f"{part}, there are no estimates to predict '{lineage[0][1]}' with. Use "
                "method='nuts' and partial pooling, or leave that animal out of the strata."
            )
        return np.ascontiguousarray(packed(study.design, betas), np.float32)

    def _lineage(self, unit: int, *, grouped: bool) -> list[tuple[str, str]]:
        """The suffix and name of the unit, and then of what it belongs to."""
        lineage = []
        for tier in self.problem.tiers[::-1]:
            if grouped or not tier.suffix:
                lineage.append((tier.suffix, tier.members[unit]))
            unit = tier.parent[unit]
        return lineage


def movement_terms(study: Study) -> list[int]:
    """The terms that ask nothing about where a step ends or what it crosses."""
    return [i for i, c in enumerate(study.design.columns) if not c.depends & {"end", "path"}]


def _restricted(study: Study, kept: list[int]) -> Study:
    """The model of only these terms, with default priors. Its units are the centred columns'."""
    columns = tuple(study.design.columns[term] for term in kept)
    pooling = study.pooling
    if pooling == "partial" and not any(column.varies for column in columns):
        pooling = "complete"
    grouped = pooling == "partial" and any(column.in_group for column in columns)
    design = replace(
        study.design,
        columns=columns,
        uncentre=tuple(map(tuple, np.eye(len(kept)))),
        grouping=study.design.grouping if grouped else None,
    )
    settings = {**study.settings, "priors": {}, "slopes": "normal"}
    return replace(study, design=design, pooling=pooling, settings=settings)


def _known(posterior: xr.Dataset, suffix: str, name: str) -> Floats | None:
    names = posterior["group" if suffix else "id"].to_numpy().tolist()
    return member_draws(posterior, suffix)[names.index(name)] if name in names else None


def _centred_on(posterior: xr.Dataset, study: Study, suffix: str, parent: Floats) -> xr.Dataset:
    """The posterior of a population in which the upper level has only this one member."""
    theta = Link.of(study.design).inverse(parent @ np.linalg.inv(study.design.uncentre).T)
    mu, sigma = posterior["mu"], f"sigma{suffix}"
    return posterior.assign(
        {"mu": mu.copy(data=theta.reshape(mu.shape)), sigma: 0 * posterior[sigma]}
    )


def _beaten(chances: Floats, sizes: Ints) -> Floats:
    """How many controls are less probable than the used step. A tie counts as half."""
    present = np.arange(1, len(chances))[:, None] < sizes
    return ((np.sign(chances[0] - chances[1:]) + 1) / 2 * present).sum(axis=0)
