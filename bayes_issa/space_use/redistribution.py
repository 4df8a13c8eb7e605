"""From a design and its coefficients to the redistribution kernel (Eq. 1) on a map's cells."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from bayes_issa.core.arrays import Bools, Floats
from bayes_issa.core.errors import BayesIssaError, quoted
from bayes_issa.design.columns import Factor
from bayes_issa.design.design import Design
from bayes_issa.movement.gamma import gamma_mean
from bayes_issa.space_use.cell_kernel import SPACING, CellKernel, cell_kernel, heading_count
from bayes_issa.space_use.frame import Frame, ground_metres
from bayes_issa.space_use.master_equation import Move, Part, Step
from bayes_issa.space_use.nodes import Node, make_nodes
from bayes_issa.space_use.schedule import Moment
from bayes_issa.space_use.sites import Sites
from bayes_issa.space_use.terms import SLOPES, kernel_of, terms_of

# The share of steps, the longest, that the grid kernel leaves out.
TAIL = 1e-5
_MOST_KERNELS = 36
# Keeps every cell with data above 0, also after weights are squared.
_LEAST_LOG_WEIGHT = -200.0


@dataclass(frozen=True, eq=False)
class Motion:
    """The parameters of gamma lengths and von Mises turns, as numbers or as arrays."""

    shape: Floats
    rate: Floats
    kappa: Floats

    @property
    def is_proper(self) -> bool:
        """Whether every length density can be normalised."""
        return bool(np.all(self.shape > 0) and np.all(self.rate > 0))


class Predictor:
    """A design's linear predictor on a map's sites, split into movement and selection."""

    def __init__(self, design: Design, sites: Sites) -> None:
        self.sites, self.kernel, self.terms = sites, kernel_of(design), terms_of(design)
        self.starts = make_nodes(self.terms, sites, "start", _MOST_KERNELS)
        self.ends = make_nodes(self.terms, sites, "end", _MOST_KERNELS)
        if len(self.starts) * len(self.ends) > _MOST_KERNELS:
            labels = [
                term.label
                for term in self.terms
                if term.depends_on("start") or (term.slope and term.depends_on("end"))
            ]
            raise BayesIssaError(
                f"A map cannot be computed with the terms {quoted(labels)}: together they need "
                f"more than {_MOST_KERNELS} movement kernels. Let movement depend on fewer layers."
            )

    def motions(self, beta: Floats, moments: Sequence[Moment]) -> Motion | None:
        """The kernel at each (moment, start node, end node), or None if any is improper."""
        found = []
        for moment in moments:
            for start in self.starts:
                found += [self.motion(beta, moment, start.factors | e.factors) for e in self.ends]
            # A curved response can dip between nodes, so look at the sites themselves too.
            for node in (*self.starts, *self.ends):
                if not self.motion(beta, moment, node.factors).is_proper:
                    return None
        table = np.array([[motion.shape, motion.rate, motion.kappa] for motion in found])
        motions = Motion(*table.T.reshape(3, len(moments), len(self.starts), len(self.ends)))
        return motions if motions.is_proper else None

    def motion(self, beta: Floats, moment: Moment, held: Mapping[Factor, float]) -> Motion:
        """The kernel at each site, with some factors held."""
        fixed = self.kernel.fixed_coefficients
        length, log_length, cosine = (
            fixed[name] + self._slope(name, beta, moment, held) for name in SLOPES
        )
        return Motion(1 + log_length, -length, cosine)

    def weights(self, beta: Floats, moment: Moment, start: Node) -> Floats:
        """The selection weight of each site, relative to the best."""
        logs = self._slope(None, beta, moment, start.factors)
        if self.ends[0].factors:
            # The kernels that the end selects among are normalised, so their constants go here.
            at = self.motion(beta, moment, start.factors)
            logs = logs + special.gammaln(at.shape) - at.shape * np.log(at.rate)
            logs += np.log(special.i0e(at.kappa)) + np.abs(at.kappa)
            if self.kernel.shortest:
                logs += np.log(special.gammaincc(at.shape, self.kernel.shortest * at.rate))
        logs = np.broadcast_to(logs, len(self.sites))
        return np.exp(np.maximum(logs - logs.max(), _LEAST_LOG_WEIGHT))

    def mean_length(self, motions: Motion) -> float:
        """The selection-free mean length, averaged over the kernels."""
        return float(gamma_mean(motions.shape, 1 / motions.rate, self.kernel.shortest).mean())

    def _slope(
        self, name: str | None, beta: Floats, moment: Moment, held: Mapping[Factor, float]
    ) -> Floats:
        total: Floats = np.zeros(())
        for term in self.terms:
            if term.slope == name:
                product = beta[term.index]
                for factor in term.factors:
                    value = held.get(factor, self.sites.factors.get(factor))
                    if value is None:
                        value = factor.evaluate({**self.sites.values, **moment})
                        if not np.isfinite(value).all():
                            raise BayesIssaError(
                                f"The term '{term.label}' is not finite at {moment}. "
                                "Give other values with at=."
                            )
                    product = product * value
                total = total + product
        return total


class Redistribution:
    """Builds the steps of the master equation on a frame, for any coefficients.

    The steps are on a grid that cuts each side of the frame's cells into `split`.
    """

    def __init__(self, predictor: Predictor, frame: Frame, split: int = 1) -> None:
        self._predictor, self._cells, self._split = predictor, frame.grid.shape, split
        self._areas = predictor.sites.areas(frame)
        self._metres = ground_metres(frame.points) * frame.block[::-1] / split
        self.on_data = self._cell_means(np.ones(len(predictor.sites))) > 0

    def steps(
        self, beta: Floats, moments: Sequence[Moment], motions: Motion
    ) -> tuple[list[Step], list[Floats]]:
        """Give each moment's step, and the share of each cell's weight that is extrapolated."""
        predictor = self._predictor
        headings = heading_count(float(np.abs(motions.kappa).max()))
        kernels: dict[tuple[float, ...], CellKernel] = {}
        # Pace changes nothing where there is one kernel, and only slows the solver.
        paced = motions.kappa.size > 1
        steps, extrapolated = [], []
        for now, moment in enumerate(moments):
            moves = []
            for here, start in enumerate(predictor.starts):
                weights = predictor.weights(beta, moment, start)
                if here == 0:
                    # Within a cell, the animal is where the weight is.
                    shares = self._shares(weights, [node.share for node in predictor.starts])
                    extrapolated += self._shares(weights, [predictor.sites.beyond, 1.0])[:1]
                    shares = [share / np.maximum(sum(shares), 0.5) for share in shares]
                table = np.stack([motions.shape, motions.rate, motions.kappa], axis=-1)[now, here]
                for key in map(tuple, table):
                    if key not in kernels:
                        kernels[key] = self._kernel(*key, headings=headings)
                chosen = [kernels[tuple(row)] for row in table]
                moves.append(self._move(weights, chosen, shares[here], paced))
            steps.append(tuple(moves))
        return steps, extrapolated

    def _move(self, weights: Floats, kernels: list[CellKernel], share: Floats, paced: bool) -> Move:
        mean = self._cell_means(weights)
        splits = self._shares(weights, [node.share for node in self._predictor.ends])
        pairs = list(zip(splits, kernels, strict=True))
        power = np.average([k.power for k in kernels], weights=[np.vdot(s, mean) for s in splits])
        bent = (mean / mean.max()) ** power
        parts = (Part(bent * split * k.pace, k.cells, k.turns) for split, k in pairs)
        pace = sum(split * kernel.pace for split, kernel in pairs) if paced else 1.0
        return Move(tuple(parts), share * pace)

    def _cell_means(self, values: Floats) -> Floats:
        means = (self._areas @ values).reshape(self._cells)
        return means.repeat(self._split, axis=0).repeat(self._split, axis=1)

    def _shares(self, weights: Floats, shares: list[Floats | Bools | float]) -> list[Floats]:
        """Average each of the sites' shares within cells, by weight."""
        if len(shares) == 1:
            return [self.on_data.astype(float)]
        total = np.where(self.on_data, self._cell_means(weights), 1.0)
        return [self._cell_means(weights * share) / total for share in shares]

    def _kernel(self, shape: float, rate: float, kappa: float, *, headings: int) -> CellKernel:
        sides = np.hypot(*self._metres)
        lengths, masses = gamma_rule(
            shape,
            rate,
            self._predictor.kernel.shortest,
            float(np.hypot(*(sides * self.on_data.shape[::-1]))),
            SPACING * sides.min(),
        )
        return cell_kernel(lengths, masses, kappa, self._metres, headings)


def gamma_rule(
    shape: float, rate: float, shortest: float, longest: float, spacing: float
) -> tuple[Floats, Floats]:
    """Bin gamma lengths finely, and give each bin's exact mean and mass."""
    above, beyond = special.gammaincc(shape, rate * np.array([shortest, longest]))
    if not above - beyond > 1e-9 * above:
        raise BayesIssaError(
            f"Steps have a mean length of {shape / rate:.4g} m, and hardly any fit on a map that "
            f"is {longest:.4g} m across. Map a larger area, and check that lengths are in metres."
        )
    levels = np.append(np.linspace(1, 0.02, 50), np.geomspace(0.01, TAIL, 12))
    quantiles = special.gammainccinv(shape, beyond + (above - beyond) * levels)
    edges = np.union1d(quantiles, np.arange(quantiles[0], quantiles[-1], rate * spacing))
    # Differences of whichever tail is small keep their digits.
    tail = special.gammainc if edges[-1] < shape else special.gammaincc
    masses, moments = (np.abs(np.diff(tail(order, edges))) for order in (shape, shape + 1))
    kept = masses > 1e-12 * masses.sum()
    means = np.clip(shape * moments[kept] / masses[kept], edges[:-1][kept], edges[1:][kept])
    return means / rate, masses[kept]
