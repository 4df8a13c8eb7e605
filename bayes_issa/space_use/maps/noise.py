"""Tell the simulator's noise from the spread between draws, and take it out of their maps.

Each draw is simulated by two independent halves of its walkers. Their mean X is signal plus noise,
and half their difference H is noise alone, of the same size. So ``X X' - H H'``, over the cells, is
unbiased for the draws' true products. Maps depend on a few coefficients, so its signal lies in a
few leading eigenvectors, while noise spreads over all. Shrinking cell by cell would give the right
sd too, but too narrow an interval for any sum of cells.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import repeat

import numpy as np

from bayes_issa.core.arrays import Floats, Ints
from bayes_issa.core.findings import Finding, FindingKind, sized
from bayes_issa.space_use.maps.bands import cell_blocks

type _Block = tuple[Ints, Floats, Floats, Floats, Floats]

# Signal must pass, by this factor, the largest eigenvalue that noise alone gives in some trials.
_MARGIN = 1.25
_TRIALS = 8
# Shares of the variance. With more noise than the first, a 95% band covered under 93% in trials.
NOTABLE_NOISE, SWAMPING_NOISE = 0.1, 1 / 3
_NOTABLE_ERROR = 0.05

_MORE_STEPS = "Use larger cells with [ud]resolution=, or [ud]walker_steps={enough:_}."
NOISY_MEAN = FindingKind(
    "noisy-mean",
    "caution",
    "map",
    "The simulator's noise puts about {error:.0%} of the mean's use in the wrong cells: see the "
    "band 'noise'.",
    _MORE_STEPS,
    when="Over 5% of use is misplaced. Do not read single cells.",
)
SWAMPED_SPREAD = FindingKind(
    "swamped-spread",
    "problem",
    "map",
    "The simulator's noise is {share:.0%} of the variance between draws, and swamps the "
    "posterior's. So sd, lower and upper are left blank, and intervals made from the draws hold "
    "that noise.",
    _MORE_STEPS,
    when="A third of the variance, or more, would still be noise after cleaning.",
)
NOISY_SPREAD = FindingKind(
    "noisy-spread",
    "caution",
    "map",
    "The simulator's noise could not all be taken out: {share:.0%} of the variance between draws "
    "is in doubt, and intervals may be too narrow.",
    _MORE_STEPS,
    when="Over a tenth is.",
)


@dataclass(frozen=True)
class Noise:
    """Shares of variance between draws, summed over the cells with weights 1 / mean.

    Attributes
    ----------
    raw
        Noise, as a share of all the variance that was simulated.
    left
        What is still noise, or was lost with it, as a share of the variance of the cleaned maps.
    slope
        That of the maps on their guides, or 0 if those were not used.
    """

    raw: float
    left: float
    slope: float = 0.0

    @property
    def swamps(self) -> bool:
        """Whether the cleaned maps tell little of the spread."""
        return self.left >= SWAMPING_NOISE


def remove_noise(maps: Floats, differences: Floats, guides: Floats | None = None) -> Noise:
    """Clean `maps`, the draws' X, in place, unless noise swamps them. `differences` are H.

    `guides` are rough maps of the same draws, with all terms and no noise. If X alone leaves much
    in doubt, it is regressed on how they differ, and only the rest is sought among the noise.
    """
    count, sums = len(maps), np.nansum(guides, axis=(1, 2)) if guides is not None else np.zeros(1)
    departures = partial(_departures, maps, differences, guides if sums.all() else None, sums)
    total, noise, shared, guided, chance = np.zeros((5, count, count))
    for _, mean, spread, halves, guide in departures():
        total += (spread / mean) @ spread.T
        noise += (halves / mean) @ halves.T
        shared += (spread / mean) @ guide.T
        guided += (guide / mean) @ guide.T
        chance += (halves / mean) @ guide.T
    if not np.trace(noise) > 0:
        return Noise(0.0, 0.0)
    (left, cleaner), slope = _signal(total, noise, 0.0), 0.0
    if left > NOTABLE_NOISE and np.trace(shared) > 0:
        best = float(np.trace(shared) / np.trace(guided))
        rest = total - best * (shared + shared.T) + best**2 * guided
        doubt, matrix = _signal(rest, noise, best**2 * np.trace(guided))
        # A variance goes as the square of the slope, whose standard error H gives.
        doubt += 2 * float(np.linalg.norm(chance.diagonal()) / np.trace(shared))
        if doubt < left:
            left, cleaner, slope = doubt, matrix, best
    found = Noise(min(float(np.trace(noise) / np.trace(total)), 1.0), left, slope)
    if not found.swamps:
        _project(maps, departures(), cleaner, slope)
    return found


def _signal(total: Floats, noise: Floats, known: float) -> tuple[float, Floats]:
    """`Noise.left`, beside a variance that is `known`, and the matrix that cleans the draws."""
    values, vectors = np.linalg.eigh(total - noise)
    # Noise gives both signs alike, and H with its draws moved round is an X without signal.
    shifts = range(1, min(_TRIALS + 1, len(total)))
    chance = max(np.linalg.eigvalsh(np.roll(noise, k, (0, 1)) - noise)[-1] for k in shifts)
    clear = values > _MARGIN * max(-values[0], chance, 1e-9 * values[-1])
    signal, vectors = values[clear], vectors[:, clear]
    # Each component is scaled to its own variance without noise.
    shares = signal / (vectors * (total @ vectors)).sum(axis=0)
    # Guides hold every term, so only what is clearly more than chance speaks against them.
    error = math.sqrt(2 * np.mean(values[~clear] ** 2)) if known else 0.0
    lost = max(values[~clear].sum() - 2 * error, 0.0)
    doubt, kept = signal @ (1 - shares) + lost, signal.sum() + known
    return min(float(doubt / kept), 1.0) if kept else 1.0, (vectors * np.sqrt(shares)) @ vectors.T


def noise_findings(error: float, noise: Noise | None, walker_steps: int) -> list[Finding]:
    """The simulator's noise in the mean, as a total variation `error`, and in the spread."""
    enough = 10 * walker_steps
    found = [sized(NOISY_MEAN(error=error, enough=enough), error)] if error > _NOTABLE_ERROR else []
    if noise and noise.swamps:
        found.append(SWAMPED_SPREAD(share=noise.raw, enough=enough))
    elif noise and noise.left > NOTABLE_NOISE:
        found.append(NOISY_SPREAD(share=noise.left, enough=enough))
    return found


def _project(maps: Floats, departures: Iterator[_Block], cleaner: Floats, slope: float) -> None:
    flat, sums = maps.reshape(len(maps), -1), np.zeros(len(maps))
    for cells, mean, spread, _, guide in departures:
        cleaned = np.maximum(mean + slope * guide + cleaner @ (spread - slope * guide), 0)
        flat[:, cells] = cleaned = cleaned * mean / cleaned.mean(axis=0)
        sums += cleaned.sum(axis=1)
    for cells, block in cell_blocks(maps):
        flat[:, cells] = block / sums[:, None]


def _departures(
    maps: Floats, differences: Floats, guides: Floats | None, sums: Floats
) -> Iterator[_Block]:
    """Yield visited cells with their mean, and X, H and the guides less their means."""
    rough = cell_blocks(guides) if guides is not None else repeat((None, None))
    for (cells, block), (_, halves), (_, guide) in zip(
        cell_blocks(maps), cell_blocks(differences), rough, strict=False
    ):
        seen = block.any(axis=0)
        block, halves = block[:, seen], halves[:, seen]
        mean = block.mean(axis=0)
        guide = np.ones_like(block) if guide is None else guide[:, seen] / sums[:, None] + 1e-300
        guide = mean * (guide / guide.mean(axis=0) - 1)
        yield cells[seen], mean, block - mean, halves - halves.mean(axis=0), guide
