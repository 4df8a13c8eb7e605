"""One fold of a cross-validation: refit without some strata, and predict them."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from bayes_issa.checks.parts.one_ahead import Chooser
from bayes_issa.checks.parts.refit import refit
from bayes_issa.core.arrays import Floats, Ints
from bayes_issa.core.errors import BayesIssaError
from bayes_issa.core.findings import Finding
from bayes_issa.core.seeds import stream
from bayes_issa.data.covariates.step_table import StepTable
from bayes_issa.fit.posterior.field.choices import log_chances
from bayes_issa.fit.posterior.field.draws import FieldDraws
from bayes_issa.fit.posterior.posterior import Posterior
from bayes_issa.fit.posterior.states.views import walking
from bayes_issa.fit.posterior.study import Study
from bayes_issa.fit.samplers.field.problem import plain_choices
from bayes_issa.fit.samplers.problem import Problem
from bayes_issa.fit.samplers.states.problem import StatesProblem
from bayes_issa.model.design.design import Grouping
from bayes_issa.model.design.grouping import take_strata
from bayes_issa.model.hierarchy.new_animals import Population
from bayes_issa.model.likelihood import conditional

_DRAWS = 2000
_THINNING = 5  # with states, each draw is a pass over the sequences


@dataclass(frozen=True)
class HeldOut:
    """`fold` numbers each stratum's, and `parts` names each fold for a message."""

    study: Study
    problem: Problem
    fold: Ints
    parts: list[str]
    seed: int

    def __call__(self, number: int) -> tuple[Floats, list[Finding]]:
        """For the fold's strata: log score, that of movement alone, and controls beaten."""
        study, blocks, held = self.study, self.problem.blocks, self.fold == number
        seed = int(stream(self.seed, "fold", number).integers(2**31))
        strata = study.require_strata("A refit")
        training = take_strata(strata, np.flatnonzero(~held))
        whole, findings = refit(study, training, seed, part := self.parts[number])
        baseline, moves, terms = None, movement_terms(study), len(study.design.columns)
        if 0 < len(moves) < terms + bool(study.design.field):
            alone = f"{part} and with movement terms alone"
            baseline, more = refit(_restricted(study, moves), training, seed, alone)
            findings += more
        units = np.unique(blocks.unit_of_stratum[held]).tolist()

        def both(unit: int) -> tuple[Floats, Floats]:
            betas = self._betas(whole, unit, seed, part)
            moving = betas if len(moves) == terms and not baseline else np.zeros_like(betas)
            if baseline:
                moving[:, moves] = self._betas(baseline, unit, seed, part)
            return betas, moving

        if study.design.has_states or study.design.field:
            some = np.array([[own[::_THINNING] for own in both(unit)] for unit in units], float)
            tested, field = take_strata(strata, np.flatnonzero(held)), FieldDraws.of(whole, part)
            own = _in_field(field, tested, some) if field else _in_sequence(study, tested, some)
            return own, findings
        scores = np.empty((3, len(held)))
        for unit in units:
            betas, moving = both(unit)
            for block in (block for block in blocks.of_unit(unit) if held[block.strata].any()):
                for row, draws in enumerate((betas, moving)):
                    each = conditional.pointwise(draws, block)
                    scores[row, block.strata] = special.logsumexp(each, axis=1) - np.log(_DRAWS)
                chances = conditional.summed_probabilities(betas, block)
                scores[2, block.strata] = _beaten(chances, strata.sizes[block.strata])
        return scores[:, held], findings

    def _betas(self, posterior: Posterior, unit: int, seed: int, part: str) -> Floats:
        """A unit's packed ``beta[draw, term]``: its own if the refit knows it, or else new."""
        hierarchy, units, design = posterior.hierarchy, posterior.units, posterior.design
        picks = np.arange(_DRAWS) * posterior.size // _DRAWS
        members = {e.by: e.members[e.of_unit[unit]] for e in self.problem.hierarchy.effects}
        name, betas = members["id"], None
        if hierarchy.is_pooled or (name in units.members and not hierarchy.groups):
            index = 0 if hierarchy.is_pooled else units.members.index(name)
            betas = None if units.filled[index] else units.betas[picks, index]
        elif hierarchy.groups:  # with the effect of each of its herd, year and so on that is known
            known = Population.under(posterior.study.peopled, posterior.draws, picks, members)
            betas = known.one_each(stream(seed, "animals of the map"))[:, 0]
        elif hierarchy.has_spread:
            betas = walking(posterior).coefficients("new", picks, seed).betas[:, 0]
        if betas is None or np.isnan(betas).any():
            raise BayesIssaError(
                f"{part}, there are no estimates to predict '{name}' with. Use "
                "method='nuts' and partial pooling, or leave that animal out of the strata."
            )
        return np.ascontiguousarray(
            betas @ np.linalg.inv(design.uncentre).T * design.scales, np.float32
        )


def _in_sequence(study: Study, strata: StepTable, betas: Floats) -> Floats:
    """The scores, from ``betas[unit, whole or movement, draw, term]``.

    Earlier held-out steps tell of a step's state, but never of the coefficients.
    """
    chooser = Chooser.of(StatesProblem.of(study.hierarchy, strata, study.priors), strata)
    scores, count = np.full((3, len(strata)), -np.inf), betas.shape[2]
    weights = np.zeros((chooser.likelihood.states.count, len(strata)))
    for row, draw in np.ndindex(2, count):
        chances, logs = chooser.weigh(betas[:, row, draw])
        scores[row] = np.logaddexp(scores[row], logs - np.log(count))
        weights += chances * (row == 0)
    by_state = chooser.by_state(betas[:, 0])
    for block in chooser.blocks:
        each = [conditional.summed_probabilities(own[block.unit], block) for own in by_state]
        mixed = (weights[:, None, block.strata] * each).sum(axis=0)
        scores[2, block.strata] = _beaten(mixed, strata.sizes[block.strata])
    return scores


def _in_field(field: FieldDraws, strata: StepTable, betas: Floats) -> Floats:
    """The same with the refit's spatial field, which movement alone does without."""
    picks, used = field.posterior.picks(_DRAWS)[::_THINNING], strata.first_rows
    whole, moving = betas.transpose(1, 2, 0, 3)
    plain = plain_choices(field.posterior.hierarchy, strata)
    chances = sum(
        map(np.exp, log_chances(field, strata, picks, whole)), np.zeros(len(plain.offset))
    )
    alone = np.mean([np.exp(plain.log_chances(beta.ravel())[used]) for beta in moving], axis=0)
    rows = np.minimum(np.arange(strata.sizes.max())[:, None] + used, len(chances) - 1)
    return np.vstack(
        [np.log([chances[used] / len(picks), alone]), _beaten(chances[rows], strata.sizes)]
    )


def movement_terms(study: Study) -> list[int]:
    """The terms that ask nothing about where a step ends or what it crosses."""
    return [i for i, c in enumerate(study.design.columns) if not c.depends & {"end", "path"}]


def _restricted(study: Study, terms: list[int]) -> Study:
    """The model of only these terms, with default priors. Its units are the centred columns'."""
    columns = tuple(study.design.columns[term] for term in terms)
    pooling = study.pooling
    if pooling == "partial" and not any(column.varies for column in columns):
        pooling = "complete"
    grouping, used = study.design.grouping, {name for column in columns for name in column.blocks}
    tiers = tuple(tier for tier in (grouping.tiers if grouping else ()) if tier.name in used)
    design = replace(
        study.design,
        columns=columns,
        uncentre=tuple(map(tuple, np.eye(len(terms)))),
        grouping=Grouping(tiers) if pooling == "partial" and tiers[1:] else None,
        field=None,
    )
    settings = {**study.settings, "priors": {}, "slopes": "normal"}
    return replace(study, design=design, pooling=pooling, settings=settings)


def _beaten(chances: Floats, sizes: Ints) -> Floats:
    """How many controls are less probable than the used step. A tie counts as half."""
    present = np.arange(1, len(chances))[:, None] < sizes
    return ((np.sign(chances[0] - chances[1:]) + 1) / 2 * present).sum(axis=0)
