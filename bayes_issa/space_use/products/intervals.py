"""Summaries over a map's draws, and the pairing of two maps' draws."""

import numpy as np

from bayes_issa.core.arrays import Floats, Ints
from bayes_issa.core.errors import BayesIssaError
from bayes_issa.core.findings import FindingKind, warn
from bayes_issa.space_use.maps.cost import fewest_draws
from bayes_issa.space_use.maps.findings import FEW_DRAWS
from bayes_issa.space_use.products.surface import LESS_NOISE, Surface

# Shares that differ by less are equal: float32 keeps seven digits.
TIE = 1e-6

_CLEAR_OF_NOISE = 3
_PAIRING = "Make both from one fit: before = fit.ud(land), then fit.ud(other_land, like=before)."

WITHIN_NOISE = FindingKind(
    "change-within-noise",
    "caution",
    "map",
    "The maps differ by {moved:.1%} of use, and the simulator's noise alone could move "
    "{noise:.1%}. Intervals leave that noise out, so small differences may not be real.",
    LESS_NOISE,
    when="The difference is under three times the noise.",
)
UNSHARED_DRAWS = FindingKind(
    "unshared-draws",
    "caution",
    "map",
    "{count} draws are in only one of the maps, as when a kernel is improper on one landscape. "
    "The comparison uses the {shared} that both have.",
    when="Nothing need be done if they are few.",
)


def interval(draws: Floats, estimate: Floats, prob: float) -> dict[str, Floats]:
    """Summarise over the first axis. Without draws, give `estimate` and NaN."""
    mean = draws.mean(axis=0) if len(draws) else estimate
    sd = lower = upper = np.full(np.shape(estimate), np.nan)
    if len(draws) > 1:
        endless = np.isinf(draws)
        with np.errstate(invalid="ignore"):
            sd = draws.std(axis=0, ddof=1)
        # These plotting positions make the interval hold a further draw with chance `prob`.
        limits = [(1 - prob) / 2, (1 + prob) / 2]
        found = np.quantile(np.where(endless, 1e300, draws), limits, axis=0, method="weibull")
        lower, upper = np.where(found > 1e250, np.inf, found)
    return {"mean": mean, "sd": sd, "lower": lower, "upper": upper}


def tail_count(draws: int, prob: float) -> int:
    """The rank, from either end, of the draws that `interval` would take if it could not blend."""
    return max(int((draws + 1) * (1 - prob) / 2 + 1e-9), 1)


def warn_if_few(surface: Surface, draws: int, prob: float) -> None:
    """Warn of an interval that is too narrow, unless ``ud()`` already has."""
    told = surface.data.attrs.get("prob") == prob and surface.data.attrs.get("draws") == draws
    if 0 < draws < fewest_draws(prob) and not told:
        warn(FEW_DRAWS(draws=draws, percent=100 * prob, enough=fewest_draws(prob)))


def changes(before: Floats, after: Floats, prob: float) -> dict[str, Floats]:
    """Compare paired draws, on the first axis. A single row is an estimate without draws."""
    ratio = np.divide(after, before, out=np.full(after.shape, np.nan), where=before > 0)
    found = {}
    for name, values in ("difference", after - before), ("ratio", ratio):
        for part, summary in interval(values, values[0], prob).items():
            found[name if part == "mean" else f"{name}_{part}"] = summary
    decline = (after < before * (1 - TIE)).mean(axis=0)
    return found | {"decline": decline if len(after) > 1 else decline * np.nan}


def warn_of_noise(first: Surface, second: Surface, moved: float) -> None:
    """Warn if simulated maps differ by little more than their noise. `moved` is a share of use."""
    noise = np.hypot(*(surface.data.attrs.get("simulator_error", 0) for surface in (first, second)))
    if 0 < moved < _CLEAR_OF_NOISE * noise:
        warn(WITHIN_NOISE(moved=float(moved), noise=float(noise)))


def are_paired(first: Surface, second: Surface) -> bool:
    """Whether two maps were made from the same draws of the coefficients."""
    own, other = (surface.data.attrs.get("draws_id") for surface in (first, second))
    return bool(first.count and second.count) and own is not None and own == other


def shared_draws(before: Surface, after: Surface) -> tuple[Ints, Ints]:
    """The positions in each map of the draws that both have. Empty if neither has draws."""
    if not before.count and not after.count:
        if "sd" in before.data or "sd" in after.data:
            raise BayesIssaError(
                "The maps' draws, 'use', are lost or hidden by noise, so a change would have no "
                "interval. Pass whole results of ud(), with more walker_steps= if they were "
                "simulated, or ud['mean'] of each for the estimate alone."
            )
        return np.zeros(0, int), np.zeros(0, int)
    if not are_paired(before, after):
        cause = (
            "come from different draws of the coefficients, or have lost attrs['draws_id']"
            if before.count and after.count
            else "do not both have draws that show their spread"
        )
        raise BayesIssaError(f"The maps are not paired: they {cause}. {_PAIRING}")
    labels = [surface.data["draw"].to_numpy() for surface in (before, after)]
    _, first, second = np.intersect1d(labels[0], labels[1], return_indices=True)
    if len(first) < 2:
        raise BayesIssaError(f"The maps have {len(first)} draws in common, too few. {_PAIRING}")
    if alone := before.count + after.count - 2 * len(first):
        warn(UNSHARED_DRAWS(count=alone, shared=len(first)))
    return first, second
