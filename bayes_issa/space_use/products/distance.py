"""How far apart any two maps are."""

from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np
import pandas as pd

from bayes_issa.core.arrays import Floats
from bayes_issa.core.errors import BayesIssaError, require_choice, require_count
from bayes_issa.core.findings import FindingKind, warn
from bayes_issa.space_use.products import divergence
from bayes_issa.space_use.products.intervals import (
    are_paired,
    interval,
    shared_draws,
    warn_if_few,
    warn_of_noise,
)
from bayes_issa.space_use.products.ranking import Ranking
from bayes_issa.space_use.products.regridding import common_grid, overlaps
from bayes_issa.space_use.products.surface import (
    Map,
    Surface,
    describe_grid,
    read_surface,
    same_grid,
)
from bayes_issa.space_use.products.transport import Transport
from bayes_issa.space_use.scene.map_format import cell_areas

_MEASURES = ("kld", "g_kld", "bhattacharyya", "intersection", "udoi", "total_variation", "emd")
_RANGE = 0.95
_WHOLE = 0.99

INFINITE_KLD = FindingKind(
    "infinite-kld",
    "caution",
    "map",
    "KLD is infinite, because up to {percent:.2g}% of the first map's use lies where the second "
    "has none.",
    "Swap the maps, or rely on the other measures. If the second lacks data there, use "
    "cells='both'.",
)


def ud_distance(
    truth: Map,
    model: Map,
    measures: str | Iterable[str] = _MEASURES,
    *,
    cells: str = "either",
    blocks: int = 1000,
    prob: float | None = None,
) -> pd.DataFrame:
    """Measure the difference between two maps, each scaled to sum to 1.

    Maps on different grids are compared on the coarser one, to which the other's use is moved
    by shared area. Paired draws are compared with each other, and unpaired ones at random. If
    only one map has draws, each is compared with the other map.

    Parameters
    ----------
    truth, model
        Results of ``ud()``, variables of them, or raster files whose cells hold use. The order
        matters only to ``"kld"`` and ``"g_kld"``.
    measures
        Any of: ``"kld"``, ``sum(truth * ln(truth / model))``. ``"g_kld"``,
        ``exp(-kld / kld of a uniform map)`` (Avgar et al. 2016, Eq. 5.3). The overlaps
        ``"bhattacharyya"``, ``"intersection"`` and ``"udoi"``, whose area is that shared by the
        95% isopleths. ``"total_variation"``. ``"emd"``, the earth mover's distance in metres.
    cells
        ``"either"``: all cells, with no use where a map has no data. ``"both"``: only the cells
        where both have data, over which each is scaled to 1 again.
    blocks
        For ``"emd"``, cells are joined into at most this many blocks.
    prob
        The probability of the intervals. By default, that of the first map with draws.

    Returns
    -------
    pandas.DataFrame
        For each ``measure``: the ``estimate`` between the mean maps, and the ``mean``, ``sd``,
        ``lower`` and ``upper`` over draws. ``error`` bounds the effect of `blocks` on all but
        the sd. ``attrs["description"]`` says how the maps were matched.

    Notes
    -----
    ``g_kld`` is 0.368 for a model that is no better than a uniform map. Two equal maps have a
    ``udoi`` of 0.95 if they are flat, and 1.5 if they are normal. ``emd`` takes far longer than the
    other measures.

    Examples
    --------
    >>> table = ud_distance("kernel_density.tif", ud, cells="both")
    """
    many = isinstance(measures, Iterable) and not isinstance(measures, str)
    names = list(measures) if many else [measures]
    for name in names or [names]:
        require_choice("measures", name, _MEASURES)
    require_choice("cells", cells, ("either", "both"))
    require_count("blocks", blocks, least=4)
    first, second = (read_surface(ud, "ud_distance") for ud in (truth, model))
    source = first if first.count else second
    prob, pair = source.prob(prob), _Pair(first, second, cells, blocks)
    means = pair.placed(0, first.mean), pair.placed(1, second.mean)
    estimate, error = pair.measure(names, *means)
    warn_of_noise(first, second, divergence.total_variation(*means))
    chosen, pairing = _chosen_draws(first, second)
    warn_if_few(source, len(chosen), prob)
    draws = np.zeros((len(chosen), len(names)))
    lost = means[0][means[1] == 0].sum()
    for row, maps in enumerate(_draws(pair, means, chosen)):
        lost = max(lost, maps[0][maps[1] == 0].sum())
        draws[row], bound = pair.measure(names, *maps)
        error = np.maximum(error, bound)
    if lost and {"kld", "g_kld"} & set(names):
        warn(INFINITE_KLD(percent=100 * float(lost)))
    table = {"measure": names, "estimate": estimate} | interval(draws, estimate, prob)
    result = pd.DataFrame(table | {"error": error})
    result.attrs["description"] = f"{pair.description} {pairing}"
    return result


class _Pair:
    """Two maps, and the cells on which they are compared."""

    def __init__(self, truth: Surface, model: Surface, cells: str, blocks: int) -> None:
        self.surfaces, self._blocks = (truth, model), blocks
        same = same_grid(truth.grid, model.grid)
        self._grid = truth.grid if same else common_grid(truth.grid, model.grid)
        self._moves = [
            None if same_grid(surface.grid, self._grid) else overlaps(surface.grid, self._grid)
            for surface in self.surfaces
        ]
        ground = [self._moved(which, one.areas) for which, one in enumerate(self.surfaces)]
        self._cells = (ground[0] > 0) | (ground[1] > 0)
        if cells == "both":
            self._cells = (ground[0] > 0) & (ground[1] > 0)
            self._drop_rim()
        if not self._cells.any():
            raise BayesIssaError(
                "No cell has data in both maps. Check their bounds and CRS, or use cells='either'."
            )
        self._areas = cell_areas(self._grid, self._cells.reshape(self._grid.shape))
        self._null = ground[0][self._cells] / ground[0][self._cells].sum()
        self.description = f"The maps are compared on {describe_grid(self._grid)}"
        self.description += "." if same else ", to which use was moved by shared area."
        if cells == "both":
            held = [self._moved(i, s.mean)[self._cells].sum() for i, s in enumerate(self.surfaces)]
            self.description += (
                f" The cells with data in both hold {held[0]:.1%} of the first map's use and "
                f"{held[1]:.1%} of the second's."
            )

    def placed(self, which: int, use: Floats) -> Floats:
        """Use of one of the maps, on the compared cells."""
        use = self._moved(which, use)[self._cells]
        if not use.sum() > 0:
            raise BayesIssaError(
                "One map has no use on the cells where both have data. Use cells='either'."
            )
        return use / use.sum()

    def measure(self, names: list, truth: Floats, model: Floats) -> tuple[Floats, Floats]:
        """Each measure, and the bound on its error."""
        values, errors = np.zeros((2, len(names)))
        for index, name in enumerate(names):
            if name == "emd":
                values[index], errors[index] = self._transport.metres(truth, model)
            elif name == "g_kld":
                values[index] = divergence.g_kld(truth, model, self._null)
            elif name == "udoi":
                ranges = [Ranking(use, self._areas).inside(_RANGE) for use in (truth, model)]
                shared = float(np.minimum(*ranges) @ self._areas)
                values[index] = divergence.udoi(truth, model, self._areas, shared)
            else:
                values[index] = getattr(divergence, name)(truth, model)
        return values, errors

    @cached_property
    def _transport(self) -> Transport:
        return Transport(self._grid, self._cells.reshape(self._grid.shape), self._blocks)

    def _moved(self, which: int, values: Floats) -> Floats:
        cells, move = np.nan_to_num(self.surfaces[which].spread(values)).ravel(), self._moves[which]
        return cells if move is None else move @ cells

    def _drop_rim(self) -> None:
        """Leave out the cells that a map's edge cuts, which would seem little used."""
        for surface, move in zip(self.surfaces, self._moves, strict=True):
            if move is not None:
                reached = move @ cell_areas(surface.grid, np.ones(surface.grid.shape, bool))
                areas = cell_areas(self._grid, self._cells.reshape(self._grid.shape))
                self._cells[self._cells.copy()] = reached[self._cells] > _WHOLE * areas


def _chosen_draws(first: Surface, second: Surface) -> tuple[list[tuple[int, int]], str]:
    """The draws to compare, with -1 for a mean map, and a sentence on them."""
    count = min(first.count, second.count)
    if are_paired(first, second):
        pairs = list(zip(*shared_draws(first, second), strict=True))
        return pairs, f"The intervals come from {len(pairs)} paired draws."
    if count:
        # Maps with one seed share their random numbers, so draws in order are not independent.
        rng = np.random.default_rng(0)
        orders = [rng.permutation(surface.count)[:count] for surface in (first, second)]
        sentence = f"The maps are not paired, so {count} draws of each were matched at random."
        return list(zip(*orders, strict=True)), sentence
    pairs = [(i, -1) for i in range(first.count)] + [(-1, i) for i in range(second.count)]
    if not pairs:
        return pairs, "Neither has draws, so there are no intervals."
    return pairs, f"Each of one map's {len(pairs)} draws is compared with the other map."


def _draws(
    pair: _Pair, means: tuple[Floats, Floats], chosen: list[tuple[int, int]]
) -> Iterator[list[Floats]]:
    for indices in chosen:
        yield [
            means[which] if index < 0 else pair.placed(which, pair.surfaces[which].draw(index))
            for which, index in enumerate(indices)
        ]
