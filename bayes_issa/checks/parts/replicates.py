"""Replicate the used steps: in each stratum, the fitted model chooses again."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import xarray as xr

from bayes_issa.checks.parts.fitted import packed
from bayes_issa.core.arrays import Bools, Floats, Ints
from bayes_issa.core.parallel import map_on
from bayes_issa.core.seeds import stream
from bayes_issa.data.covariates.step_table import StepTable
from bayes_issa.fit.samplers.problem import Problem
from bayes_issa.model.design.design import Design
from bayes_issa.model.likelihood.conditional import draw_choices


def unit_coefficients(posterior: xr.Dataset, design: Design) -> tuple[Floats, list[str]]:
    """The user's ``beta[draw, unit, term]``, and the units: animals, or the groups within them."""
    within = design.grouping is not None and design.grouping.within
    name, dim = ("beta_group", "group") if within else ("beta", "id")
    beta = posterior[name].transpose("chain", "draw", dim, "term").to_numpy()
    return beta.reshape(-1, *beta.shape[2:]), posterior[dim].to_numpy().tolist()


@dataclass(frozen=True, eq=False)
class Redrawn:
    """Rows of some strata: the ``used[stratum]``, and those ``chosen[draw, stratum]`` again."""

    used: Ints
    chosen: Ints

    @classmethod
    def of(
        cls,
        problem: Problem,
        first_rows: Ints,
        posterior: xr.Dataset,
        design: Design,
        draws: int,
        seed: int,
    ) -> Self:
        """Choose in the problem's strata, which begin at `first_rows`, once for each of `draws`.

        Strata of an animal that has no estimate are left out.
        """
        beta, units = unit_coefficients(posterior, design)
        picks = np.resize(stream(seed, "draws").permutation(len(beta)), draws)
        order = [units.index(member) for member in problem.tiers[-1].members]
        betas = packed(design, beta[picks][:, order])
        blocks = problem.blocks
        known: Bools = np.isfinite(betas).all(axis=(0, 2))[blocks.table[:, 0]]
        known, betas = np.repeat(known, blocks.table[:, 5]), np.nan_to_num(betas)

        def choose(draw: int) -> Ints:
            uniforms = stream(seed, "choices", draw).random(blocks.strata)
            choices = draw_choices(betas[draw], uniforms, blocks.values, blocks.table)
            return (first_rows + choices)[known].astype(np.int32)

        return cls(first_rows[known], np.array(list(map_on(choose, range(draws)))))

    def shares(self, index: Ints, bins: int) -> tuple[Floats, Floats]:
        """The observed share of each bin, and the replicates', from each row's bin."""
        counts = [np.bincount(index[rows], minlength=bins) for rows in (self.used, *self.chosen)]
        shares = np.array(counts) / len(self.used)
        return shares[0], shares[1:]

    def left_out(self, strata: StepTable, reasons: str = "has no estimate") -> str:
        """A sentence on the strata that have no replicates, or nothing."""
        lost = len(strata) - len(self.used)
        return f" {lost:,} steps are left out, because their animal {reasons}." if lost else ""
