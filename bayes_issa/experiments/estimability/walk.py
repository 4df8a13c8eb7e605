"""The walk of Appendix S6, whose step lengths depend on the habitat at the start.

The habitat is that of hexagonal cells, but positions are continuous, so that the fitted model is
exactly the true one. `on_centres` moves every end to its cell's centre instead.
"""

import math
from dataclasses import dataclass

import numpy as np

from bayes_issa.core.arrays import Floats
from bayes_issa.core.jit import compiled
from bayes_issa.experiments.hex_torus import (
    ROW_HEIGHT,
    SHORTEST,
    centres,
    nearest_cell,
    nearest_cells,
    values_at,
)


@dataclass(frozen=True, eq=False)
class Walk:
    """Gamma lengths and uniform headings, weighted by ``exp(omega * habitat)`` at the end."""

    habitat: Floats
    omega: float
    on_centres: bool = False

    @property
    def truth(self) -> dict[str, float]:
        """Omega, and the lines in habitat of the shape (Eq. 6.1) and of 1 / scale (Eq. 6.2)."""
        low, high = float(self.habitat.min()), float(self.habitat.max())
        return {
            "omega": self.omega,
            "rate_intercept": 0.2 * (1 - low / (high - low)),
            "shape_intercept": 2 * (1 + high / (high - low)),
            "rate_slope": 0.2 / (high - low),
            "shape_slope": -2 / (high - low),
        }

    def simulate(self, positions: int, rng: np.random.Generator) -> Floats:
        """Give ``[position, (x, y)]``, not wrapped, from the best cell on."""
        habitat, truth = self.habitat, self.truth
        shapes = truth["shape_intercept"] + truth["shape_slope"] * habitat
        rates = truth["rate_intercept"] + truth["rate_slope"] * habitat
        weights = np.exp(self.omega * habitat)
        track = np.empty((positions, 2))
        track[0] = np.ravel(centres(*np.unravel_index([habitat.argmax()], habitat.shape)))
        _fill(track, shapes, rates, weights / weights.max(), self.on_centres, rng)
        return track

    def measure(self, starts: Floats, ends: Floats) -> tuple[Floats, Floats]:
        """Give the lengths of steps and the habitat where they end. x and y are the last axis."""
        cells = nearest_cells(ends[..., 0].ravel(), ends[..., 1].ravel())
        if self.on_centres:
            ends = np.stack(centres(*cells), axis=-1).reshape(ends.shape)
        moves = ends - starts
        lengths = np.sqrt(moves[..., 0] ** 2 + moves[..., 1] ** 2)
        if self.on_centres:
            lengths = np.maximum(lengths, SHORTEST)
        return lengths, values_at(self.habitat, *cells).reshape(lengths.shape)


@compiled
def _fill(
    track: Floats,
    shapes: Floats,
    rates: Floats,
    chances: Floats,
    on_centres: bool,
    rng: np.random.Generator,
) -> None:
    """Draw from Eq. 1 exactly, by rejection."""
    rows, columns = chances.shape
    x, y = track[0, 0], track[0, 1]
    row, column = nearest_cell(x, y)
    for position in range(1, len(track)):
        here = row % rows, column % columns
        while True:
            length = rng.standard_gamma(shapes[here]) / rates[here]
            heading = 2 * math.pi * rng.random()
            end_x, end_y = x + length * math.cos(heading), y + length * math.sin(heading)
            row, column = nearest_cell(end_x, end_y)
            if rng.random() < chances[row % rows, column % columns]:
                break
        x, y = (column + row / 2, row * ROW_HEIGHT) if on_centres else (end_x, end_y)
        track[position, 0], track[position, 1] = x, y
