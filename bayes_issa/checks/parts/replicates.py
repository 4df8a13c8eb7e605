"""Replicate the used steps: in each stratum, the fitted model chooses again."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from bayes_issa.core.arrays import Floats, Ints
from bayes_issa.core.parallel import map_on
from bayes_issa.core.seeds import stream
from bayes_issa.fit.posterior.posterior import Posterior
from bayes_issa.fit.samplers.problem import Problem
from bayes_issa.model.likelihood import conditional


@dataclass(frozen=True, eq=False)
class Replicates:
    """Rows of some strata: the ``used[stratum]``, and those ``chosen[draw, stratum]`` again."""

    used: Ints
    chosen: Ints

    @classmethod
    def of(cls, posterior: Posterior, problem: Problem, used: Ints, draws: int, seed: int) -> Self:
        """Choose in the problem's strata, which begin at the rows `used`, once for each draw."""
        units, blocks = posterior.units, problem.blocks
        picks = np.resize(stream(seed, "draws").permutation(posterior.size), draws)
        order = [units.members.index(member) for member in problem.hierarchy.finest.members]
        betas = problem.packed(units.betas[picks][:, order])

        def choose(draw: int) -> Ints:
            uniforms = stream(seed, "choices", draw).random(blocks.strata)
            return (used + conditional.choose(betas[draw], uniforms, blocks)).astype(np.int32)

        return cls(used, np.array(list(map_on(choose, range(draws)))))

    def shares(self, index: Ints, bins: int) -> tuple[Floats, Floats]:
        """The observed share of each bin, and the replicates', from each row's bin."""
        counts = [np.bincount(index[rows], minlength=bins) for rows in (self.used, *self.chosen)]
        shares = np.array(counts) / len(self.used)
        return shares[0], shares[1:]
