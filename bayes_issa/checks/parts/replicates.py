"""Replicate the used steps: in each stratum, the fitted model chooses again."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from bayes_issa.checks.parts.one_ahead import Chooser
from bayes_issa.core.arrays import Floats, Ints
from bayes_issa.core.parallel import map_on
from bayes_issa.core.seeds import stream
from bayes_issa.data.covariates.step_table import StepTable
from bayes_issa.fit.posterior.field.choices import log_chances
from bayes_issa.fit.posterior.field.draws import FieldDraws
from bayes_issa.fit.posterior.posterior import Posterior
from bayes_issa.fit.samplers.problem import Problem
from bayes_issa.fit.samplers.states.problem import StatesProblem
from bayes_issa.model.likelihood import conditional


@dataclass(frozen=True, eq=False)
class Replicates:
    """Rows of some strata: the ``used[stratum]``, and those ``chosen[draw, stratum]`` again."""

    used: Ints
    chosen: Ints

    @classmethod
    def of(
        cls, posterior: Posterior, problem: Problem, strata: StepTable, draws: int, seed: int
    ) -> Self:
        """Choose in the problem's strata, once for each draw."""
        units, blocks, used = posterior.units, problem.blocks, strata.first_rows
        chooser = Chooser.of(problem, strata) if isinstance(problem, StatesProblem) else None
        picks = np.resize(stream(seed, "draws").permutation(posterior.size), draws)
        order = [units.members.index(member) for member in problem.hierarchy.finest.members]
        betas = problem.packed(units.betas[picks][:, order])
        if field := FieldDraws.of(posterior, "This check"):
            chosen, rng = [], stream(seed, "choices")
            for logs in log_chances(field, strata, picks, betas):  # each stratum's sum to 1
                marks = np.arange(len(used)) + rng.random(len(used))
                rows = np.searchsorted(np.exp(logs).cumsum(), marks)
                chosen.append(rows.clip(used, used + strata.sizes - 1))
            return cls(used, np.array(chosen, np.int32))

        def choose(draw: int) -> Ints:
            rng = stream(seed, "choices", draw)
            if chooser:
                choices = chooser.choose(betas[draw], rng)
            else:
                choices = conditional.choose(betas[draw], rng.random(blocks.strata), blocks)
            return (used + choices).astype(np.int32)

        return cls(used, np.array(list(map_on(choose, range(draws)))))

    def moved(self, used: Ints) -> Self:
        """In the rows of a larger table, where the strata begin at `used`."""
        return type(self)(used, self.chosen + (used - self.used).astype(np.int32))

    def shares(self, index: Ints, bins: int) -> tuple[Floats, Floats]:
        """The observed share of each bin, and the replicates', from each row's bin."""
        index = index.astype(np.min_scalar_type(bins))  # small enough to stay in the cache
        counts = [
            np.bincount(index.take(rows), minlength=bins) for rows in (self.used, *self.chosen)
        ]
        shares = np.array(counts) / len(self.used)
        return shares[0], shares[1:]
