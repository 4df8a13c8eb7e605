"""Where the animal is after some steps (Avgar et al. 2016, Eq. 1.1), on bare arrays."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from bayes_issa.core.arrays import Bools, Floats
from bayes_issa.core.errors import BayesIssaError
from bayes_issa.space_use.master_equation.equation import MasterEquation

# Steps that recur are kept ready, up to this many, and others are built again each time.
MOST_KEPT_STEPS = 48
_MOST_LEAK = 1e-6


@dataclass(frozen=True, eq=False)
class Points:
    """Places to start from, in fractional cells of the frame: (0, 0) is its outer corner."""

    rows: Floats
    columns: Floats
    weights: Floats | float = 1.0


# An array has a weight for each cell of the frame, within which the animal is anywhere.
type CellStart = Floats | Points


def start_state(start: CellStart, open_area: Floats, split: int, facing: Floats) -> Floats:
    """Give the distribution ``[heading, row, column]`` on cells that are `split` times finer."""
    if isinstance(start, Points):
        cells = np.zeros(open_area.shape)
        places = np.floor(np.array([start.rows, start.columns], ndmin=2) * split).astype(int)
        _require_on_data(((places.T >= 0) & (cells.shape > places.T)).all(axis=1))
        np.add.at(cells, tuple(places), start.weights)
    else:
        cells = np.asarray(start, float).repeat(split, axis=0).repeat(split, axis=1)
        area = open_area.reshape(len(start), split, -1, split)
        total = area.sum(axis=(1, 3), keepdims=True)
        cells *= np.divide(area, total, out=np.ones(area.shape), where=total > 0).reshape(
            cells.shape
        )
    if not (np.isfinite(cells).all() and cells.min() >= 0 and cells.max() > 0):
        raise BayesIssaError("The start's weights must be finite, not negative, and not all 0.")
    _require_on_data(open_area[cells > 0] > 0)
    return facing[:, None, None] * (cells / cells.sum())


def follow(state: Floats, equations: Iterable[MasterEquation]) -> Iterator[Floats]:
    """Yield the distribution over cells after each step."""
    for equation in equations:
        after = equation(state)
        if abs(after.sum() - state.sum()) > _MOST_LEAK:
            # Use is lost where weights are below a transform's round-off.
            equation.sum_directly()
            after = equation(state)
        state = after
        if abs(state.sum() - 1) > 1e3 * _MOST_LEAK:
            raise BayesIssaError(
                f"{1 - state.sum():.1%} of the animals reach cells from which no step ends on the "
                "map's data. Map a larger area, and check that lengths are in metres."
            )
        yield np.maximum(state.sum(axis=0), 0)  # round-off, or the ripple of few harmonics


def _require_on_data(on_data: Bools) -> None:
    if not on_data.all():
        raise BayesIssaError(
            f"{np.sum(~on_data)} of the places to start from lie off the map or on no data. "
            "Start where every layer has data."
        )
