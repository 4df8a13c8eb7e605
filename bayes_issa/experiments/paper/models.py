"""The models of Table 1, each fitted to one track by maximum likelihood."""

import numpy as np

from bayes_issa.core.arrays import Floats, Ints
from bayes_issa.experiments import hex_torus
from bayes_issa.experiments.paper.lines import mean_along
from bayes_issa.experiments.paper.stepping_stones import Track, step_lengths
from bayes_issa.model.likelihood.blocks import pack
from bayes_issa.model.likelihood.logistic import used_against_available
from bayes_issa.model.likelihood.maximum import maximum_likelihood
from bayes_issa.movement.lengths import Gamma
from bayes_issa.movement.tentative import Proposal
from bayes_issa.movement.turns import VonMises

CONTROLS = 10
RSA = "RSA"
# Their coefficients are the paper's beta 3 to beta 8.
TERMS = ("h_end", "h_along", "sl_", "log_sl_", "h_along:sl_", "h_along:log_sl_")
_END, _ALONG, _LENGTH, _PRODUCTS = TERMS[:1], TERMS[1:2], TERMS[2:4], TERMS[4:]
MODELS = {
    "a": _END,
    "b": _ALONG,
    "c": _END + _ALONG,
    "d": _END + _LENGTH,
    "e": _ALONG + _LENGTH,
    "f": _END + _ALONG + _LENGTH,
    "g": _LENGTH + _PRODUCTS,
    "h": _END + _LENGTH + _PRODUCTS,
    "i": _ALONG + _LENGTH + _PRODUCTS,
    "j": TERMS,
    "x": _LENGTH,
}
# Model x serves Figure 4 alone.
RANKED = (RSA, *"abcdefghij")


def draw_controls(tentative: Gamma, steps: int, rng: np.random.Generator) -> Ints:
    """Give the cells reached by gamma lengths in any direction: ``[row or column, step, control]``.

    Like a used step, a control then counts from centre to centre.
    """
    lengths, headings = Proposal(tentative, VonMises(0)).draw(rng, steps * CONTROLS, 0.0)
    offsets = hex_torus.nearest_cells(lengths * np.cos(headings), lengths * np.sin(headings))
    return np.reshape(offsets, (2, steps, CONTROLS))


def covariates(track: Track, controls: Ints) -> dict[str, Floats]:
    """Give each term on every row. Rows come stratum by stratum, the used step first."""
    offsets = np.concatenate([track.offsets[..., None], controls], axis=2).reshape(2, -1)
    starts = np.repeat(track.starts, CONTROLS + 1, axis=1)
    end = hex_torus.values_at(track.habitat, *(starts + offsets))
    along, length = mean_along(track.habitat, starts, offsets), step_lengths(*offsets)
    columns = (end, along, length, np.log(length), along * length, along * np.log(length))
    return dict(zip(TERMS, columns, strict=True))


def fit_all(track: Track, controls: Ints, tentative: Gamma) -> dict[str, dict[str, float]]:
    """Give the coefficients and ``aic`` of the RSA and of every step model."""
    columns = covariates(track, controls)
    fits = {model: fit_step_model(model, columns, tentative) for model in MODELS}
    return {RSA: fit_resource_model(track)} | fits


def fit_step_model(model: str, columns: dict[str, Floats], tentative: Gamma) -> dict[str, float]:
    """Give the coefficients and ``aic``, all NaN if the likelihood has no maximum.

    A model with length terms has the offset, so that they describe the kernel itself. The others
    are classic SSAs, whose kernel is `tentative`.
    """
    terms = list(MODELS[model])
    offset = -tentative.law().log_density(columns["sl_"]) if "sl_" in terms else None
    sizes = np.full(len(columns["sl_"]) // (CONTROLS + 1), CONTROLS + 1)
    blocks = pack(map(columns.__getitem__, terms), len(terms), offset, sizes, np.zeros_like(sizes))
    start = np.array([tentative.coefficients.get(term, 0.0) for term in terms])
    found = maximum_likelihood(blocks, start, terms)
    estimates = dict(zip(terms, found.beta.tolist(), strict=True))
    return estimates | {"aic": 2 * (len(terms) - found.log_likelihood)}


def fit_resource_model(track: Track) -> dict[str, float]:
    """The RSA: the ends of the steps against every cell. Its slope is given as ``h_end``."""
    used = hex_torus.values_at(track.habitat, *(track.starts + track.offsets))
    found = used_against_available(used[:, None], track.habitat.reshape(-1, 1), 1.0, ["h_end"])
    return {"h_end": float(found.beta[1]), "aic": 2 * (len(found.beta) - found.log_likelihood)}
