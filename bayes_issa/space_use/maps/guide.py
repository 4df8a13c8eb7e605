"""A map of each draw without noise, which shows how the walkers' noisy maps differ between draws.

Without persistence, a step's weight a(x, y) along its way multiplies the steady state at x by its
mean over the steps from x, each weighted by selection at both ends. All draws take that mean over
the same steps, so its error hardly differs between them.
"""

from collections.abc import Sequence

import numpy as np

from bayes_issa.core.arrays import Floats
from bayes_issa.data.habitat.cache import Cache
from bayes_issa.space_use.maps.plan import Ground, Plan
from bayes_issa.space_use.master_equation.local_use import LocalUse, local_use
from bayes_issa.space_use.master_equation.steady_state import few_moments
from bayes_issa.space_use.scene.frame import Frame
from bayes_issa.space_use.scene.schedule import Moment
from bayes_issa.space_use.walkers.visits import Simulator

_STEPS_A_CELL, _MOST_STEPS = 100, 500_000


class Guide:
    """The `local` closed form, times the effect of the terms along steps of a mean `length`."""

    def __init__(self, local: LocalUse, simulator: Simulator, frame: Frame, length: float) -> None:
        self._local, self._simulator, self._known = local, simulator, Cache(2**27)
        count = min(_STEPS_A_CELL * int(simulator.on_data.sum()), _MOST_STEPS)
        self._steps = steps = simulator.some_steps(count if simulator.swept else 1, length)
        columns, rows = steps.astype(int).reshape(-1, 2, 2).T
        self._sites = local.predictor.sites.index[rows, columns]
        self._cells = rows[0] // frame.block[0] * frame.grid.shape[1] + columns[0] // frame.block[1]

    def __call__(self, beta: Floats, cycle: Sequence[Moment]) -> Floats | None:
        """None if the closed form's kernel is improper."""
        predictor, own = self._local.predictor, beta[self._local.columns]
        if (states := self._local(beta, cycle)) is None:
            return None
        use, cycle = states.sum(axis=0), few_moments(predictor, cycle)
        if (swept := self._simulator.swept) and (motions := predictor.motions(own, cycle)):
            values = self._known.get(
                repr(cycle), lambda: self._simulator.sweep(self._steps, cycle), lambda v: v.nbytes
            )
            unclosed = [0.0] * len(predictor.ends)
            weights = [predictor.weights(own, now, predictor.starts[0], unclosed) for now in cycle]
            ends = np.mean(weights, axis=0)[self._sites].prod(axis=0)
            logs = np.nan_to_num(beta[swept] @ values, nan=-np.inf)
            passing = np.bincount(self._cells, ends * np.exp(logs - logs.max()), use.size)
            total = np.bincount(self._cells, ends, use.size)
            means = np.full(use.size, passing.sum() / total.sum())
            np.divide(passing, total, out=means, where=total > 0)
            # Half of it acts as selection does, and persistence weakens both alike.
            moments = max(motions.each(), key=lambda one: one.mean_square).table().moments
            use = use * means.reshape(use.shape) ** (moments.drift / moments.diffusion / 2)
        return use / use.sum()


def guide_for(plan: Plan, ground: Ground, frame: Frame, simulator: Simulator) -> Guide | None:
    """That of a fit's steady state, if it can hold every term."""
    design = plan.design
    if not (plan.tracked and plan.length) or plan.options.steps or design.has_states:
        return None
    local = local_use(design, ground.sites, frame)
    swept = [k for k in simulator.swept if not design.columns[k].depends & {"length", "turn"}]
    if local is None or len({*local.columns, *swept}) < len(design.columns):
        return None
    return Guide(local, simulator, frame, plan.length)
