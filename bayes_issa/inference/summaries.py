"""Tables of coefficients and of movement parameters, from draws."""

from collections.abc import Collection, Iterable, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from bayes_issa.core.arrays import Bools, Floats
from bayes_issa.core.errors import BayesIssaError, require_number
from bayes_issa.inference.hierarchy import Link, user_coefficients, user_spread, varying_terms
from bayes_issa.inference.study import Study
from bayes_issa.movement.gamma import gamma_mean
from bayes_issa.movement.kernel import Kernel

MOVEMENT_COLUMNS = ("level", "id", "parameter", "mean", "sd", "lower", "upper")


def with_population(posterior: xr.Dataset, study: Study) -> xr.Dataset:
    """Add ``beta_population`` and ``beta_sd``, in the user's units, where they exist."""
    dims, design = ("chain", "draw", "term"), study.design
    if study.pooling == "none":
        return posterior
    mu = posterior["mu"].to_numpy()
    posterior = posterior.assign(beta_population=(dims, user_coefficients(design, mu)))
    if study.pooling == "complete":
        return posterior
    spread = user_spread(design, mu, full_spread(posterior, study))[..., differing_terms(study)]
    terms = np.array(design.labels)[differing_terms(study)].tolist()
    return posterior.assign(beta_sd=((*dims[:2], "sd_term"), spread)).assign_coords(sd_term=terms)


def full_spread(posterior: xr.Dataset, study: Study) -> Floats:
    """``sigma[chain, draw, term]``, with 0 for the terms that do not vary."""
    sigma = np.zeros(posterior["mu"].shape)
    sigma[..., varying_terms(study.design, study.pooling)] = posterior["sigma"]
    return sigma


def differing_terms(study: Study) -> Bools:
    """Which of the user's coefficients differ between animals."""
    varying = varying_terms(study.design, study.pooling)
    return np.array(study.design.uncentre)[:, varying].any(axis=1)


def coefficient_draws(posterior: xr.Dataset, study: Study) -> tuple[pd.DataFrame, Floats]:
    """The rows of the summary, and their ``draws[chain, draw, row]``."""
    labels, differing = np.array(study.design.labels), differing_terms(study)
    parts = []
    if "beta_population" in posterior:
        parts.append(_rows("population", [None], labels, posterior["beta_population"].to_numpy()))
    if "beta_sd" in posterior:
        parts.append(_rows("sd", [None], labels[differing], posterior["beta_sd"].to_numpy()))
    if differing.any():
        beta = posterior["beta"].to_numpy()[..., differing]
        parts.append(_rows("animal", posterior["id"].to_numpy(), labels[differing], beta))
    return _joined(parts)


def movement_draws(posterior: xr.Dataset, study: Study) -> tuple[pd.DataFrame, Floats]:
    """The rows of the movement table, and their draws, at centred covariates."""
    design, kernel = study.design, require_kernel(study, "movement parameters")
    if not kernel.main_terms:
        raise BayesIssaError(
            "With step_length=None and turning=None the model estimates no movement parameters: "
            "its kernel is the tentative one. Fit it with step_length='gamma'."
        )
    link, varying = Link.of(design), varying_terms(design, study.pooling)

    def natural(
        level: str, ids: Iterable[str | None], theta: Floats
    ) -> tuple[pd.DataFrame, Floats]:
        parameters: dict[str, Floats] = {}
        if kernel.step_length:
            shape = np.exp(theta[..., design.main_term("log_sl_")])
            scale = np.exp(-theta[..., design.main_term("sl_")])
            parameters |= {"shape": shape, "scale": scale}
        if kernel.turning:
            parameters["kappa"] = link(theta)[..., design.main_term("cos_ta_")]
        if kernel.step_length:
            parameters["mean_length"] = gamma_mean(shape, scale, kernel.shortest)
        return _rows(level, ids, list(parameters), np.stack(list(parameters.values()), axis=-1))

    parts = []
    if "mu" in posterior:
        parts.append(natural("population", [None], posterior["mu"].to_numpy()))
    if "theta" in posterior:
        theta = np.zeros(posterior["beta"].shape)  # the main terms always vary
        theta[..., varying] = posterior["theta"]
        parts.append(natural("animal", posterior["id"].to_numpy(), theta))
    rows, draws = _joined(parts)
    return rows.rename(columns={"term": "parameter"}), draws


def describe(rows: pd.DataFrame, draws: Floats, prob: float) -> pd.DataFrame:
    """Add the mean, sd and equal-tailed interval of each row's draws."""
    if not 0 < require_number("prob", prob) < 1:
        raise BayesIssaError(f"prob={prob} must lie between 0 and 1, as 0.95 does.")
    flat = draws.reshape(-1, draws.shape[-1])
    lower, upper = np.quantile(flat, [(1 - prob) / 2, (1 + prob) / 2], axis=0)
    return rows.assign(
        mean=flat.mean(axis=0), sd=flat.std(axis=0, ddof=1), lower=lower, upper=upper
    )


def as_adjustments(summary: pd.DataFrame, study: Study) -> pd.DataFrame:
    """Restate movement coefficients as departures from the tentative distributions."""
    kernel, tentative = require_kernel(study, "tentative values"), study.tentative
    assert tentative is not None
    values = np.zeros(len(summary))
    for row, (level, animal, term) in enumerate(summary[["level", "id", "term"]].to_numpy()):
        if level != "sd" and term in kernel.main_terms:
            proposal = tentative.by_animal[animal] if level == "animal" else tentative.pooled
            values[row] = (proposal.lengths.coefficients | proposal.turns.coefficients)[term]
    shifted = {name: summary[name] - values for name in ("mean", "lower", "upper")}
    return summary.assign(**shifted, tentative=values)


def require_kernel(study: Study, wanted: str) -> Kernel:
    """Refuse a fit that does not know how its animals move."""
    if study.design.kernel is None:
        raise BayesIssaError(
            f"This fit has no {wanted}: its table came without the distributions that the "
            "controls were drawn from. Give them to read_strata as step_length= and turning=."
        )
    return study.design.kernel


def _rows(
    level: str, ids: Iterable[str | None], terms: Collection[str], draws: Floats
) -> tuple[pd.DataFrame, Floats]:
    rows = [(level, animal, term) for animal in ids for term in terms]
    table = pd.DataFrame(rows, columns=["level", "id", "term"], dtype="str")
    return table, draws.reshape(*draws.shape[:2], -1)


def _joined(parts: Sequence[tuple[pd.DataFrame, Floats]]) -> tuple[pd.DataFrame, Floats]:
    tables, draws = zip(*parts, strict=True)
    return pd.concat(tables, ignore_index=True), np.concatenate(draws, axis=-1)
