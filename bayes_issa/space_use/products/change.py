"""What a change in the landscape does to use, from the same draws on both."""

import numpy as np
import xarray as xr
from scipy import special

from bayes_issa.core.arrays import Floats
from bayes_issa.core.errors import BayesIssaError
from bayes_issa.core.findings import FindingKind, warn
from bayes_issa.space_use.maps.noise import NOTABLE_NOISE, SWAMPING_NOISE
from bayes_issa.space_use.products.intervals import (
    changes,
    shared_draws,
    warn_if_few,
    warn_of_noise,
)
from bayes_issa.space_use.products.surface import (
    LESS_NOISE,
    Map,
    Surface,
    describe_grid,
    read_surface,
    same_grid,
)

_BLOCK_VALUES = 2**21
_SPREADS = ("_sd", "_lower", "_upper")
_MEANINGS = {
    "difference": "expected share of use after, minus that before",
    "difference_sd": "standard deviation of the difference",
    "difference_lower": "lower limit of the difference",
    "difference_upper": "upper limit of the difference",
    "ratio": "expected ratio of use after to use before",
    "ratio_sd": "standard deviation of the ratio",
    "ratio_lower": "lower limit of the ratio",
    "ratio_upper": "upper limit of the ratio",
    "decline": "probability that use declines",
    "access": "-1 where only the map before has data, 1 where only the map after has",
}

NOISY_CHANGE = FindingKind(
    "noisy-change",
    "caution",
    "map",
    "Up to {share:.0%} of the change's variance between draws is the simulator's noise, so the "
    "bands of the change {result}.",
    LESS_NOISE,
    when="Over a tenth is. From a third on, the bands are blank.",
)


def ud_change(before: Map, after: Map, *, prob: float | None = None) -> xr.Dataset:
    """Compare two scenarios cell by cell, within each draw.

    A cell that is no data in only one map, as under a new barrier, has no use in that map. Both
    maps sum to 1, so what one place loses all others gain.

    Parameters
    ----------
    before, after
        Maps from the same draws on the same cells, such as ``before = fit.ud(land)`` and
        ``fit.ud(burnt, like=before)``. Two maps without draws give estimates alone.
    prob
        The probability of the bands. By default, that of `before`.

    Returns
    -------
    xarray.Dataset
        ``difference`` (after minus before) and ``ratio`` (after over before, NaN where there was
        no use before), each with its ``_sd``, ``_lower`` and ``_upper``. ``decline`` is the
        probability of less use. ``access`` is -1 on cells that were closed, and 1 on opened ones.
        Simulated maps add ``noise``, which ``decline`` allows for. The bands are NaN if it
        swamps them.

    Examples
    --------
    >>> change = ud_change(ud, fit.ud(burnt, like=ud))
    """
    first, second = (read_surface(ud, "ud_change", whole=False) for ud in (before, after))
    require_one_grid(first, second)
    prob, pairs = first.prob(prob), shared_draws(first, second)
    count, (height, width) = len(pairs[0]), first.grid.shape
    warn_if_few(first, count, prob)
    either = first.on_data | second.on_data
    bands = {name: np.full((height, width), np.nan) for name in _MEANINGS}
    noise = np.hypot(_noise(first), _noise(second))
    stride = max(_BLOCK_VALUES // (max(count, 1) * width), 1)
    for top in range(0, height, stride):
        rows = slice(top, top + stride)
        old, new = (
            _block(surface, rows, which)[:, either[rows]]
            for surface, which in zip((first, second), pairs, strict=True)
        )
        found = changes(old, new, prob)
        if count and (error := noise[rows][either[rows]]).any():
            # Every draw carries the noise of the mean, and would agree on its sign.
            blurred = special.ndtr((old - new) / np.where(error > 0, error, 1)).mean(axis=0)
            found["decline"] = np.where(error > 0, blurred, found["decline"])
        for name, values in found.items():
            bands[name][rows][either[rows]] = values
    bands["access"][either] = (second.on_data.astype(int) - first.on_data)[either]
    moved = float(np.nansum(np.abs(bands["difference"])) / 2)
    warn_of_noise(first, second, moved)
    share = _noise_left(first, second, bands["difference_sd"])
    if share >= SWAMPING_NOISE:
        bands |= {name: band * np.nan for name, band in bands.items() if name.endswith(_SPREADS)}
    if share > NOTABLE_NOISE:
        result = "are left blank" if share >= SWAMPING_NOISE else "hold some of it"
        warn(NOISY_CHANGE(share=share, result=result))
    closed, opened = (int((bands["access"] == sign).sum()) for sign in (-1, 1))
    description = (
        f"The change comes from {count} paired draws." if count else "The maps have no draws."
    ) + f" {moved:.1%} of expected use moves to other cells."
    if closed or opened:
        description += f" {closed:,} cells were closed and {opened:,} opened."
    named = {name: (bands[name], meaning) for name, meaning in _MEANINGS.items()}
    if noise.any():
        meaning = "standard error of the difference that is due to the simulator"
        named["noise"] = np.where(either, noise, np.nan), meaning
    return first.labelled(named, {"description": description, "draws": count, "prob": prob})


def require_one_grid(before: Surface, after: Surface) -> None:
    """Refuse scenarios on different cells, whose difference would partly be that of the cells."""
    if not same_grid(before.grid, after.grid):
        old, new = (
            f"{describe_grid(grid)}, from ({grid.transform.c:.8g}, {grid.transform.f:.8g})"
            for grid in (before.grid, after.grid)
        )
        raise BayesIssaError(
            f"The maps are not on one grid: before has {old}, and after has {new}. Make the "
            "second with fit.ud(other_land, like=before), or with the same bounds= and "
            "resolution=."
        )


def _noise(surface: Surface) -> Floats:
    if "noise" not in surface.data:
        return np.zeros(surface.grid.shape)
    return np.nan_to_num(surface.data["noise"].transpose("y", "x").to_numpy())


def _noise_left(first: Surface, second: Surface, sd: Floats) -> float:
    """Its share of the difference's variance. Pairing cancels the maps' spread, but not noise."""
    maps = [one.data for one in (first, second) if one.count and "noise_left" in one.data.attrs]
    if not maps:
        return 0.0
    mean = np.nan_to_num(first.stored_mean) + np.nan_to_num(second.stored_mean)
    weights = 1 / np.where(mean > 0, mean, np.inf)
    noise = sum(
        ud.attrs["noise_left"] * np.nansum(weights * ud["sd"].transpose("y", "x").to_numpy() ** 2)
        for ud in maps
        if "sd" in ud
    )
    total = np.nansum(weights * sd**2)
    return min(float(noise / total), 1.0) if total > 0 else 0.0


def _block(surface: Surface, rows: slice, which: np.ndarray) -> Floats:
    cells = surface.stored_draws(rows, which) if len(which) else surface.stored_mean[None, rows]
    return np.where(surface.on_data[rows], cells, 0.0)
