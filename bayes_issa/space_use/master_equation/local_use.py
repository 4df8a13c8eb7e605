"""The closed form of a steady state, for as many of a design's terms as have one."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from bayes_issa.core.arrays import Floats
from bayes_issa.model.design.design import Design
from bayes_issa.space_use.master_equation.cell_kernel import CellKernel
from bayes_issa.space_use.master_equation.motion import Motion
from bayes_issa.space_use.master_equation.redistribution import (
    Predictor,
    Redistribution,
    distinct_moments,
)
from bayes_issa.space_use.master_equation.steady_state import closed_form_map, few_moments
from bayes_issa.space_use.scene.frame import Frame
from bayes_issa.space_use.scene.schedule import Moment
from bayes_issa.space_use.scene.sites import Sites
from bayes_issa.space_use.scene.terms import held_columns, simulator_reason


class LocalUse:
    """On one frame, for any coefficients. `columns` are those of the design that it holds."""

    def __init__(self, predictor: Predictor, solved: Redistribution, columns: list[int]) -> None:
        self.predictor, self.solved, self.columns = predictor, solved, columns
        self._kernels: dict[object, Callable[[Motion], CellKernel]] = {}

    def __call__(
        self, beta: Floats, cycle: Sequence[Moment], usual: Floats | None = None
    ) -> Floats | None:
        """Give ``[state, row, column]``, or None if the kernel is improper.

        A kernel that is the same everywhere hardly shapes it, and costs most of its time, so all
        draws of a daily cycle share those of the `usual` coefficients.
        """
        beta, cycle, kernel_for = beta[self.columns], few_moments(self.predictor, cycle), None
        if (motions := self.predictor.motions(beta, cycle)) is None:
            return None
        is_even = motions.shape[0] > 2 and motions.shape[1:] == (1, 1)
        usual = usual[self.columns] if is_even and usual is not None else None
        if usual is not None and (shared := self.predictor.motions(usual, cycle)):
            motions, made = shared, self.solved.kernels(shared.headings(precise=False))
            kernel_for = self._kernels.setdefault(tuple(one.key for one in shared.each()), made)
        return closed_form_map(
            self.solved, beta, cycle, motions, by_state=True, kernel_for=kernel_for
        )

    def sampling_errors(self, beta: Floats, cycle: Sequence[Moment], frame: Frame) -> Floats:
        """The relative standard error of each cell's use, if its points are a random sample."""
        predictor, beta = self.predictor, beta[self.columns]
        areas, starts = predictor.sites.areas(frame), predictor.starts
        moments = distinct_moments(few_moments(predictor, cycle))[0]
        motions, errors = predictor.motions(beta, moments), np.zeros(np.prod(frame.grid.shape))

        def variance(values: Floats) -> Floats:
            mean, square = areas @ values, areas @ values**2
            return np.divide(square, mean**2, out=np.ones_like(mean), where=mean > 1e-150) - 1

        for state, own in enumerate(predictor.betas(beta)):
            for now, moment in enumerate(moments):
                # Use goes as the weights squared, at the most, and inversely as the steps' spread.
                weights = predictor.weights(own, moment, starts[0], [0.0] * len(predictor.ends))
                total = 4 * variance(weights)
                if motions and len(starts) > 1:
                    nodes = enumerate(starts, state * len(starts))
                    spread = np.sum([n.share * motions[now, k].mean_square for k, n in nodes], 0)
                    total += np.maximum(variance(spread), 0)
                errors = np.fmax(errors, total)
        others = np.maximum(frame.covered * np.prod(frame.block) - 1, 1)
        return np.sqrt(errors.reshape(frame.grid.shape) / others)


def local_use(design: Design, sites: Sites, frame: Frame) -> LocalUse | None:
    """None if the master equation holds too little of the design."""
    columns, held = design.columns, held_columns(design)
    for chosen in (range(len(columns)), held, [k for k in held if len(columns[k].depends) <= 1]):
        part = replace(design, columns=tuple(columns[k] for k in chosen))
        if not simulator_reason(part, sites.factors, sites.counted):
            predictor = Predictor(part, sites)
            return LocalUse(predictor, Redistribution(predictor, frame), list(chosen))
    return None
