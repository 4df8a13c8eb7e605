"""What an animal's track so far says of the centre of its range.

Any track stays near its own mean, so the distance to that mean shows a pull even where there is
none. A centre that is known from the past alone cannot: a step has no part in what explains it.
The past leaves the centre uncertain, and a distance that allows for this keeps a real pull from
being diluted. See "Centres" in the manual.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp, softmax

from bayes_issa.core.arrays import Floats

type Points = NDArray[np.complex128]

_RADII = 24
# The first place's variance about the centre, as a share of the range's: a typical place, unless
# the tracks show that they began at a den or a pen.
_START_LOG_ODDS = {1.0: 0.0, 0.01: -3.0}
_MIXING_ROUNDS = 100
_MOST_PERSISTENCE = 0.8


class Centres(NamedTuple):
    """At each place of a track, the centre's mean and its mean squared error."""

    mean: Points
    error: Floats


def centres_so_far(tracks: list[Points]) -> list[Centres]:
    """For each track, in order of time, the centre as known on reaching each of its places."""
    tracks = _without_persistence(tracks)
    squares = [np.abs(np.diff(track)) ** 2 for track in tracks]
    moving = [own for own in squares if own.any()] or [np.ones(1)]
    # From a range that one step crosses, to one that the longest track could not.
    least, most = min(own.mean() for own in moving) / 4, max(own.sum() for own in moving)
    variances = np.geomspace(least, most, _RADII)[:, None]

    def population(start: float) -> tuple[float, float, Floats]:
        evidence = np.array([_filtered(track, variances, start)[2][:, -1] for track in tracks])
        log_shares = np.log(_shares(evidence))
        support = logsumexp(evidence + log_shares, axis=1).sum() + _START_LOG_ODDS[start]
        return support, start, log_shares[:, None]

    _, start, log_prior = max(map(population, _START_LOG_ODDS))
    centres = []
    for track in tracks:
        mean, error, so_far = _filtered(track, variances, start)
        # A range counts by its chance, and by how hard it would pull.
        weights = softmax(log_prior + so_far - np.log(variances), axis=0)
        centres.append(Centres((weights * mean).sum(axis=0), (weights * error).sum(axis=0)))
    return centres


def _without_persistence(tracks: list[Points]) -> list[Points]:
    """Carry each place on to where the last step's momentum would leave the animal."""
    steps = [np.diff(track, prepend=track[0]) for track in tracks]
    units = np.concatenate([own / (np.linalg.norm(own) or 1) * len(own) ** 0.5 for own in steps])
    lagged = np.vdot(units[:-1], units[1:]).real / len(units)
    persistence = np.clip(lagged, 0, _MOST_PERSISTENCE)
    onward = persistence / (1 - persistence)
    return [track + onward * own for track, own in zip(tracks, steps, strict=True)]


def _filtered(track: Points, variances: Floats, start: float) -> tuple[Points, Floats, Floats]:
    """The centre's mean and error, and the log evidence, by range variance and place.

    The track is taken for an Ornstein-Uhlenbeck walk that began at a typical place. Its clock is
    the sum of squared moves, so that rests and gaps need no rule of their own.
    """
    places = track - track[0]
    elapsed = np.r_[np.inf, np.maximum(np.abs(np.diff(places)) ** 2, 1e-6)] / (4 * variances)
    forgotten = -np.expm1(-elapsed)
    noise = variances * forgotten * (2 - forgotten)
    noise[:, :1] *= start
    news = places - (1 - forgotten) * np.r_[0, places[:-1]]
    precision = np.cumsum(forgotten**2 / noise, axis=1)
    mean = np.cumsum(forgotten * news / noise, axis=1) / precision
    misfit = np.cumsum(np.abs(news) ** 2 / noise, axis=1) - precision * np.abs(mean) ** 2
    evidence = -misfit / 2 - np.cumsum(np.log(noise), axis=1) - np.log(precision)
    return track[0] + mean, 2 / precision, evidence


def _shares(evidence: Floats) -> Floats:
    """The likeliest shares of the range sizes among the animals, by expectation-maximisation."""
    shares = np.full(evidence.shape[1], 1 / evidence.shape[1])
    for _ in range(_MIXING_ROUNDS):
        shares = softmax(evidence + np.log(shares), axis=1).mean(axis=0).clip(1e-12)
    return shares
