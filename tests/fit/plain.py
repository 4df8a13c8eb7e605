"""The default model in plain float64 PyTensor, from a table. It shares no code with the package."""

from functools import cache

import numpy as np
import nutpie
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy import stats

_ANIMALS, _TERMS = 6, 4


def arrays(table, terms):
    """The data and priors. A table with tentative distributions gets the offset and the logs."""
    table = table.sort_values(["id", "step_id_", "case_"], ascending=[True, True, False])
    strata = table.groupby(["id", "step_id_"])
    stratum, row = strata.ngroup().to_numpy(), strata.cumcount().to_numpy()
    values = table[terms].astype(float)
    squares = ((values - strata[terms].transform("mean")) ** 2).sum()
    scale = np.sqrt(squares / (len(table) - strata.ngroups)).mask(values.isin([0, 1]).all(), 1)
    data = {
        "x": np.zeros((strata.ngroups, row.max() + 1, len(terms))),
        "offset": np.full((strata.ngroups, row.max() + 1), -1e9),
        "animal": pd.factorize(table["id"])[0][row == 0].astype(np.int32),
        "scale": scale.to_numpy(),
        "gain": np.zeros(len(terms)),
        "mean": np.zeros(len(terms)),
        "sd": np.full(len(terms), 2.5),
        "spread": np.ones(len(terms)),
    }
    data["x"][stratum, row], data["offset"][stratum, row] = values, 0
    if "tentative_shape_" in table:
        lengths = stats.gamma(table["tentative_shape_"], scale=table["tentative_scale_"])
        log_q = lengths.logpdf(table["sl_"]) + table["tentative_kappa_"] * np.cos(table["ta_"])
        data["offset"][stratum, row] = -log_q
        shape, rate = terms.index("log_sl_"), terms.index("sl_")
        data["gain"][[shape, rate]], data["sd"][[shape, rate]] = (1, -1), (1.5, 2)
        data["spread"][[shape, rate]] = 0.5
        data["mean"][rate] = -np.log(table["sl_"][table["case_"]].mean())
    return data


def coefficients(theta, data):
    gain = data["gain"]
    return pt.where(pt.eq(gain, 0), theta / data["scale"], gain * pt.exp(theta) - (gain > 0))


def pointwise(beta, data):
    predictor = (data["x"] * beta[data["animal"]][:, None]).sum(axis=-1) + data["offset"]
    return pt.special.log_softmax(predictor, axis=1)[:, 0]


def log_density(mu, sigma, theta, data):
    priors = [
        pm.logp(pm.Normal.dist(data["mean"], data["sd"]), mu),
        pm.logp(pm.HalfNormal.dist(data["spread"]), sigma),
        pm.logp(pm.Normal.dist(mu, sigma), theta),
    ]
    return sum(part.sum() for part in [*priors, pointwise(coefficients(theta, data), data)])


def sample(table, terms):
    """Draws of ``mu``, ``sigma`` and ``beta``, from the non-centred form."""
    compiled = _compiled().with_data(**arrays(table, terms))
    options = {"tune": 500, "draws": 2000, "chains": 2, "target_accept": 0.95}
    return nutpie.sample(compiled, seed=1, progress_bar=False, **options)["posterior"]


@cache
def _compiled():
    """One model serves every test. An animal with no strata leaves the others' posterior alone."""
    example = {name: np.ones(_TERMS) for name in ("scale", "gain", "mean", "sd", "spread")}
    example |= {"x": np.ones((2, 2, _TERMS)), "offset": np.ones((2, 2))}
    with pm.Model() as model:
        data = {name: pm.Data(name, value) for name, value in example.items()}
        data["animal"] = pm.Data("animal", np.zeros(2, np.int32))
        mu = pm.Deterministic("mu", data["mean"] + data["sd"] * pm.Normal("white", shape=_TERMS))
        sigma = pm.Deterministic("sigma", data["spread"] * pm.HalfNormal("half", shape=_TERMS))
        theta = mu + sigma * pm.Normal("z", shape=(_ANIMALS, _TERMS))
        beta = pm.Deterministic("beta", coefficients(theta, data).T)
        pm.Potential("choice", pointwise(beta.T, data).sum())
    return nutpie.compile_pymc_model(model)
