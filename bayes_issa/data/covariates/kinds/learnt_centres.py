"""What an animal's track so far says of the centre of its range.

Any track stays near its own mean, so the distance to that mean shows a pull even where there is
none. A centre that is known from the past alone cannot: a step has no part in what explains it.
The past leaves the centre uncertain, and a distance that allows for this keeps a real pull from
being diluted. See "Centres" in the manual.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy.optimize import nnls
from scipy.special import logsumexp, softmax

from bayes_issa.core.arrays import Floats

type Points = NDArray[np.complex128]

_RADII = 24
# The first place's variance about the centre, as a share of the range's: a typical place, unless
# the tracks show, by these odds, that they began at a den, or far from home.
_STARTS, _LOG_ODDS = (0.01, 0.1, 0.4, 1.0, 2.5, 6.0, 16.0, 64.0), 3.0
_MIXING_ROUNDS = 100
_LAGS = 4
_LEAST_FORGETTING = 0.1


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
    sums = [_sums(track, variances) for track in tracks]
    wholes = np.array([own[..., -1:] for own in sums]).swapaxes(0, 1)

    def population(start: float) -> tuple[float, float, Floats]:
        evidence = _posterior(wholes, start * variances)[2][..., 0]
        log_shares = np.log(_shares(evidence))
        support = logsumexp(evidence + log_shares, axis=1).sum() - _LOG_ODDS * (start != 1)
        return support, start, log_shares[:, None]

    _, start, log_prior = max(map(population, _STARTS))
    centres = []
    for track, own in zip(tracks, sums, strict=True):
        mean, error, so_far = _posterior(own, start * variances)
        # A range counts by its chance, and by how hard it would pull.
        weights = softmax(log_prior + so_far - np.log(variances), axis=0)
        mean, error = (weights * mean).sum(axis=0), (weights * error).sum(axis=0)
        centres.append(Centres(track[0] + mean, error))
    return centres


def _without_persistence(tracks: list[Points]) -> list[Points]:
    """Carry each place on to where the last steps' momentum would leave the animal."""
    steps = [np.diff(track, prepend=track[0]) for track in tracks]
    scaled = [own * np.sqrt(len(own)) / (np.linalg.norm(own) or 1) for own in steps]
    series = np.concatenate([np.r_[np.zeros(_LAGS), own] for own in scaled])
    lagged = sliding_window_view(np.r_[series.real, series.imag], _LAGS + 1)[:, ::-1]
    # A pull makes steps reverse, which must not be taken out. So no slope is negative.
    slopes = nnls(lagged[:, 1:], lagged[:, 0])[0]
    onward = np.cumsum(slopes[::-1])[::-1] / max(1 - slopes.sum(), _LEAST_FORGETTING)
    return [
        track + np.convolve(own, onward)[: len(own)]
        for track, own in zip(tracks, steps, strict=True)
    ]


def _sums(track: Points, variances: Floats) -> Floats:
    """All that the moves so far say of the centre, by range variance and place.

    The track is taken for an Ornstein-Uhlenbeck walk. Its clock is the sum of squared moves, so
    that rests and gaps need no rule of their own.
    """
    places = track - track[0]
    forgotten = -np.expm1(-np.maximum(np.abs(np.diff(places)) ** 2, 1e-6) / (4 * variances))
    noise = variances * forgotten * (2 - forgotten)
    news = places[1:] - (1 - forgotten) * places[:-1]
    pull, misfit = forgotten * news / noise, np.abs(news) ** 2 / noise / 2 + np.log(noise)
    terms = np.array([forgotten**2 / noise, pull.real, pull.imag, misfit])
    return np.cumulative_sum(terms, axis=-1, include_initial=True)


def _posterior(sums: Floats, prior_variance: Floats) -> tuple[Points, Floats, Floats]:
    """The centre's mean, measured from the first place, its error, and the log evidence."""
    information, east, north, misfit = sums
    precision = information + 1 / prior_variance
    mean = (east + 1j * north) / precision
    evidence = precision * np.abs(mean) ** 2 / 2 - misfit - np.log(precision * prior_variance)
    return mean, 2 / precision, evidence


def _shares(evidence: Floats) -> Floats:
    """The likeliest shares of the range sizes among the animals, by expectation-maximisation."""
    shares = np.full(evidence.shape[1], 1 / evidence.shape[1])
    for _ in range(_MIXING_ROUNDS):
        shares = softmax(evidence + np.log(shares), axis=1).mean(axis=0).clip(1e-12)
    return shares
