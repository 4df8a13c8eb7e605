"""Laplace's method for the knots and the units' coefficients, given the field's sd and range."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from bayes_issa.core.arrays import Floats
from bayes_issa.core.errors import BayesIssaError
from bayes_issa.model.field.choices import Choices
from bayes_issa.model.field.lattice import Lattice, factorised

# A stand-in for the coefficients' priors, which is taken out again: an sd of 2 when packed.
RIDGE = 0.25
_MOST_STEPS, _STEPS_A_FACTOR = 200, 8
_NEAR_ENOUGH = 0.002  # what is left to gain, in log density
_MIRRORED_PAIRS = 24


@dataclass(frozen=True, eq=False)
class Mode:
    """The `point` has the knots and then the coefficients, whose `precision` is marginal."""

    logs: Floats
    point: Floats
    log_evidence: float
    precision: Floats


class Factor:
    """A precision matrix whose last `count` rows are the coefficients'."""

    def __init__(self, matrix: sparse.sparray, count: int) -> None:
        self._factors, self._count = factorised(matrix, ordered=True), count
        self.solve = self._factors.solve

    @cached_property
    def _root(self) -> Any:
        upper = self._factors.U
        order = self._factors.perm_c
        return (sparse.diags_array(upper.diagonal() ** -0.5) @ upper).tocsr()[order][:, order]

    @property
    def log_root(self) -> float:
        """Half the log determinant."""
        return float(np.log(self._root.diagonal()).sum())

    @property
    def marginal(self) -> Floats:
        """The precision of the coefficients."""
        tail = self._root[-self._count :, -self._count :].toarray()
        return tail.T @ tail

    def draws(self, count: int, rng: np.random.Generator, *, given: bool = False) -> Floats:
        """``[draw, element]`` about 0. If the coefficients are `given`, theirs are 0."""
        normal = rng.standard_normal((self._root.shape[0], count))
        normal[-self._count :] *= not given
        return self.solve(self._root.T @ normal).T


class Joint:
    """The posterior of knots and coefficients. It starts each search where the last one ended.

    `rows` are the coefficients', and `centre` their rough values. Knots are taken in the `order`
    that keeps the factors sparse.
    """

    def __init__(
        self, lattice: Lattice, basis: sparse.csr_array, rows: Choices, centre: Floats
    ) -> None:
        self._lattice, self._count, root = lattice, len(centre), lattice.root(1.0)
        links = Choices(basis, 0 * rows.offset, rows.sizes).information(np.zeros(len(lattice)))
        self.order = np.argsort(factorised(links + root @ root).perm_c)
        matrix = sparse.hstack([basis[:, self.order], rows.matrix], format="csr")
        self._choices = Choices(matrix, rows.offset, rows.sizes)
        self._point = self._centre = np.r_[np.zeros(len(lattice)), centre]
        self._information = self._choices.information(self._point)

    def mode(self, logs: Floats) -> Mode:
        """At the logs of the sd and of the range in spacings."""
        prior, root = self._prior(logs)
        factor = Factor(self._information + prior, self._count)
        self._point, height = self._climb(self._point, prior, factor)
        self._information = self._choices.information(self._point)
        factor = Factor(self._information + prior, self._count)
        evidence = height + np.log(factorised(root).U.diagonal()).sum() - factor.log_root
        return Mode(logs, self._point, evidence, factor.marginal)

    def factor(self, mode: Mode) -> Factor:
        """The curvature at a mode, which is too large to keep for all."""
        matrix = self._choices.information(mode.point) + self._prior(mode.logs)[0]
        return Factor(matrix, self._count)

    def skew(self, mode: Mode, factor: Factor, rng: np.random.Generator) -> Floats:
        """From the mode to the point at which the slope is 0 on average over the field's draws.

        The mode takes ground that was not visited to be as it is on average, whereas its weight is
        larger if that is uncertain. Left alone, that makes the kernel's steps too long.
        """
        matrix = self._choices.matrix
        draws = factor.draws(_MIRRORED_PAIRS, rng, given=True)
        shifts = np.array([matrix @ draw for draw in draws], np.float32)
        return self._climb(mode.point, self._prior(mode.logs)[0], factor, shifts)[0] - mode.point

    def _prior(self, logs: Floats) -> tuple[sparse.csr_array, sparse.csc_array]:
        sd, reach = np.exp(logs)
        root = self._lattice.root(reach) / sd
        parts = (root @ root)[self.order][:, self.order], RIDGE * sparse.eye_array(self._count)
        return sparse.block_diag(parts, format="csr"), root

    def _climb(
        self, point: Floats, prior: sparse.csr_array, factor: Factor, shifts: Floats | None = None
    ) -> tuple[Floats, float]:
        """Conjugate gradients, preconditioned by a factor that is renewed only if they are slow."""

        def evaluate(at: Floats) -> tuple[float, Floats]:
            value, gradient = self._choices.log_likelihood(at, shifts)
            pull = prior @ (at - self._centre)
            return value - pull @ (at - self._centre) / 2, gradient - pull

        height, gradient = evaluate(point)
        direction, before, gain = 0 * point, 0 * point, np.inf
        for count in range(1, _MOST_STEPS):
            if count % _STEPS_A_FACTOR == 0 and shifts is None:
                factor = Factor(self._choices.information(point) + prior, self._count)
                gain = np.inf
            newton = factor.solve(gradient)
            direction = newton + max(newton @ (gradient - before) / gain, 0) * direction
            if (gain := newton @ gradient) / 2 < _NEAR_ENOUGH:
                return point, height + gain / 2
            direction = direction if direction @ gradient > 0 else newton
            size, slope, before = 1.0, direction @ gradient, gradient
            value, gradient = evaluate(point + direction)
            best = slope / max(slope - direction @ gradient, slope / 4)
            while value < height or not 0.8 < best / size < 1.25:
                size = best = min(best, size / 2) if value < height else best
                value, gradient = evaluate(point + size * direction)
            point, height = point + size * direction, value
        raise BayesIssaError(
            "The spatial field's most likely shape could not be found. Look for wild coordinates "
            "or covariates, or give s(x2_, y2_) a larger spacing=."
        )
