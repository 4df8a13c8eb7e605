"""Tables of coefficients and of movement parameters, from draws."""

from collections.abc import Collection, Iterable, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from bayes_issa.core.arrays import Floats, quantiles
from bayes_issa.core.errors import BayesIssaError, require_probability
from bayes_issa.fit.posterior.study import Study
from bayes_issa.fit.samplers.draws import model_dims
from bayes_issa.model.hierarchy.effects import Effect
from bayes_issa.model.hierarchy.link import baseline_lengths, user_coefficients, user_covariance
from bayes_issa.movement.kernel import Kernel
from bayes_issa.movement.length_law import Numbers

# Columns that no formula can name, in the tables of a posterior that `keeps_draws`.
DRAWS, FREEDOM = "`draws`", "`freedom`"
MOVEMENT_COLUMNS = ("level", "id", "parameter", "mean", "sd", "lower", "upper")
# The levels of a summary that are of no one animal or group, with their variables.
_SHARED_LEVELS = {
    "population": "beta_population",
    "smooth": "smooth_sd",
    "field": "field_scale",
}


def _shared_levels(study: Study) -> dict[str, str]:
    spreads = {
        effect.label(what): f"{effect.variable('beta')}_{what}"
        for effect in (study.hierarchy.animals, *study.hierarchy.groups)
        for what in ("sd", "correlation")
    }
    return _SHARED_LEVELS | spreads


def our_variables(study: Study) -> set[str]:
    """The names in a posterior that mean what they do in our model."""
    ours = {*model_dims(study.hierarchy), *_shared_levels(study).values()}
    return {"beta"} if study.own_hierarchy else ours


def with_population(posterior: xr.Dataset, study: Study) -> xr.Dataset:
    """Add ``beta_population``, and each level's sds and correlations, where they exist."""
    draw, design, hierarchy = ("chain", "draw"), study.design, study.hierarchy
    if not hierarchy.has_population or "beta_population" in posterior:
        return posterior
    mu = posterior["mu"].to_numpy()
    posterior = posterior.assign(beta_population=((*draw, "term"), user_coefficients(design, mu)))
    for effect in hierarchy.random:
        covariance = user_covariance(design, mu, effect.factor(posterior))
        spread = np.sqrt(np.diagonal(covariance, axis1=2, axis2=3))
        differing, dim = hierarchy.differing(effect), effect.label("sd_term")
        posterior = posterior.assign_coords({dim: np.array(design.labels)[differing].tolist()})
        beta = effect.variable("beta")
        posterior[f"{beta}_sd"] = (*draw, dim), spread[..., differing]
        if effect.correlation:
            first, second = np.flatnonzero(effect.terms)[effect.correlation.pairs.T]
            shared = covariance[..., first, second] / (spread[..., first] * spread[..., second])
            posterior[f"{beta}_correlation"] = (*draw, effect.label("pair")), shared
    return posterior


def coefficient_draws(posterior: xr.Dataset, study: Study) -> tuple[pd.DataFrame, Floats]:
    """The rows of the summary, and their ``draws[chain, draw, row]``."""
    parts = []
    for level, name in _shared_levels(study).items():
        if name in posterior:
            labels = posterior[posterior[name].dims[-1]].to_numpy()
            parts.append(_rows(level, [None], labels, posterior[name].to_numpy()))
    for effect in *study.hierarchy.groups, study.hierarchy.animals:
        if (own := study.hierarchy.differing(effect, inherited=True)).any():
            beta = posterior[effect.variable("beta")].transpose(..., effect.dim, "term").to_numpy()
            members, labels = posterior[effect.dim].to_numpy(), np.array(study.design.labels)[own]
            parts.append(_rows(effect.name, members, labels, beta[..., own]))
    return _joined(parts)


def to_theta(beta: xr.DataArray, study: Study) -> Floats:
    """``[chain, draw, member, term]`` on the scale of the priors. NaN for an improper kernel."""
    return study.hierarchy.theta(beta.transpose("chain", "draw", ..., "term").to_numpy())


def movement_draws(posterior: xr.Dataset, study: Study) -> tuple[pd.DataFrame, Floats]:
    """The rows of the movement table, and their draws, at centred covariates."""
    design, kernel = study.design, require_modelled_kernel(study)
    link, varying = study.hierarchy.link, study.hierarchy.animals.terms

    def natural(
        level: str, ids: Iterable[str | None], theta: Floats
    ) -> tuple[pd.DataFrame, Floats]:
        parameters: dict[str, Numbers] = {}
        if kernel.family:
            law = baseline_lengths(design, theta)
            parameters |= kernel.family.natural(law.shape, law.rate)
        if kernel.turning == "vonmises":
            parameters["kappa"] = link(theta)[..., design.main_term("cos_ta_")]
        if kernel.family:
            parameters["mean_length"] = law.mean
        return _rows(level, ids, list(parameters), np.stack(list(parameters.values()), axis=-1))

    parts = []
    if "mu" in posterior:
        parts.append(natural("population", [None], posterior["mu"].to_numpy()))
    for effect in _moving_groups(study):
        theta = to_theta(posterior[effect.variable("beta")], study)
        parts.append(natural(effect.name, posterior[effect.dim].to_numpy(), theta))
    if "theta" in posterior:
        theta = np.zeros(posterior["beta"].shape)  # the main terms always vary
        theta[..., varying] = posterior["theta"]
        parts.append(natural("animal", posterior["id"].to_numpy(), theta))
    rows, draws = _joined(parts)
    return rows.rename(columns={"term": "parameter"}), draws


def _moving_groups(study: Study) -> list[Effect]:
    """The effects, besides the animals', by which the kernel's main terms vary."""
    kernel = study.design.kernel
    terms = [study.design.main_term(name) for name in (kernel.main_terms if kernel else ())]
    return [effect for effect in study.hierarchy.groups if effect.terms[terms].any()]


def describe(rows: pd.DataFrame, draws: Floats, prob: float) -> pd.DataFrame:
    """Add the mean, sd and equal-tailed interval of each row's draws."""
    require_probability("prob", prob)
    flat = draws.reshape(-1, draws.shape[-1])
    lower, upper = quantiles(flat, [(1 - prob) / 2, (1 + prob) / 2])
    return rows.assign(
        mean=flat.mean(axis=0), sd=flat.std(axis=0, ddof=1), lower=lower, upper=upper
    )


def as_adjustments(summary: pd.DataFrame, study: Study) -> pd.DataFrame:
    """Restate movement coefficients as departures from the tentative distributions."""
    kernel, tentative = require_kernel(study, "tentative values"), study.tentative
    assert tentative is not None
    groups = [effect.name for effect in study.hierarchy.groups]
    if summary.loc[summary["level"].isin(groups), "term"].isin(kernel.main_terms).any():
        raise BayesIssaError(
            "form='adjustment' has no meaning for groups, which have no tentative distributions "
            "of their own. Use the default form."
        )
    drawn_from = tentative.pooled.lengths
    if tentative.by_group or (
        kernel.step_length and not set(getattr(drawn_from, "terms", ())) <= set(kernel.main_terms)
    ):
        raise BayesIssaError(
            "form='adjustment' needs one tentative distribution for each animal, whose terms are "
            f"the model's. These controls are {drawn_from.name}"
            f"{', by group' * bool(tentative.by_group)}. Use the default form."
        )
    values = np.zeros(len(summary))
    for row, (level, animal, term) in enumerate(summary[["level", "id", "term"]].to_numpy()):
        if level in ("population", "animal") and term in kernel.main_terms:
            proposal = tentative.by_animal[animal] if level == "animal" else tentative.pooled
            values[row] = proposal.coefficients.get(term, 0.0)
    shifted = {
        name: summary[name] - values for name in summary.filter(["mean", "lower", "upper", DRAWS])
    }
    return summary.assign(**shifted, tentative=values)


def require_kernel(study: Study, wanted: str) -> Kernel:
    """Refuse a fit that does not know how its animals move."""
    if study.design.kernel is None:
        raise BayesIssaError(
            f"This fit has no {wanted}: its table came without the distributions that the "
            "controls were drawn from. Give them to read_strata as step_length= and turning=."
        )
    return study.design.kernel


def require_modelled_kernel(study: Study) -> Kernel:
    """Refuse a fit that estimates nothing of how its animals move."""
    kernel = require_kernel(study, "movement parameters")
    if not kernel.main_terms:
        raise BayesIssaError(
            f"With step_length=None and turning={kernel.turning!r} the model estimates no movement "
            "parameters: its kernel is the tentative one. Fit it with step_length='gamma'."
        )
    return kernel


def _rows(
    level: str, ids: Iterable[str | None], terms: Collection[str], draws: Floats
) -> tuple[pd.DataFrame, Floats]:
    rows = [(level, animal, term) for animal in ids for term in terms]
    table = pd.DataFrame(rows, columns=["level", "id", "term"], dtype="str")
    return table, draws.reshape(*draws.shape[:2], -1)


def _joined(parts: Sequence[tuple[pd.DataFrame, Floats]]) -> tuple[pd.DataFrame, Floats]:
    tables, draws = zip(*parts, strict=True)
    return pd.concat(tables, ignore_index=True), np.concatenate(draws, axis=-1)
