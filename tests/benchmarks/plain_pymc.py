"""The peer in PyMC: a non-centred model in float64, under nutpie. Prints one line of JSON.

plain_pymc.py TABLE.csv ADAPTATION TUNE DRAWS
"""

import json
import sys
import time

import arviz as az
import numpy as np
import nutpie
import pandas as pd
import pymc as pm
import pytensor.tensor as pt


def build(path):
    table = pd.read_csv(path).sort_values(["id", "step_id_", "case_"], ascending=[1, 1, 0])
    x = table.drop(columns=["id", "step_id_", "case_"]).to_numpy(float, copy=True)
    x = x.reshape(table["case_"].sum(), -1, x.shape[1])
    is_indicator = np.isin(x, [0, 1]).all(axis=(0, 1))
    x /= np.where(is_indicator, 1, np.sqrt(x.var(axis=1, ddof=1).mean(axis=0)))
    animal = pd.factorize(table["id"])[0][:: x.shape[1]]
    animals, terms = animal.max() + 1, x.shape[2]
    with pm.Model() as model:
        mu, sigma = pm.Normal("mu", 0, 2.5, shape=terms), pm.HalfNormal("sigma", 1, shape=terms)
        beta = mu + sigma * pm.Normal("z", shape=(animals, terms))
        # One BLAS product an animal is far quicker than indexing beta by row.
        against_used = (x[:, 1:] - x[:, :1]).reshape(len(x), -1)
        parts = [against_used[animal == i].reshape(-1, terms) @ beta[i] for i in range(animals)]
        odds = pt.exp(pt.concatenate(parts)).reshape((len(x), -1))
        pm.Potential("choice", -pt.log1p(odds.sum(axis=1)).sum())
    return model


def main(path, adaptation, tune, draws):
    compiled = nutpie.compile_pymc_model(build(path))
    start = time.perf_counter()
    trace = nutpie.sample(
        compiled,
        tune=int(tune),
        draws=int(draws),
        chains=2,
        adaptation=adaptation,
        seed=1,
        progress_bar=False,
    )
    seconds = time.perf_counter() - start
    warm_up, kept = (
        int(trace[g]["n_steps"].sum()) for g in ("warmup_sample_stats", "sample_stats")
    )
    summary = az.summary(trace, var_names=["mu", "sigma"])
    result = {
        "seconds": seconds,
        "seconds_after_warm_up": seconds * kept / (warm_up + kept),
        "ess": float(summary["ess_bulk"].min()),
        "r_hat": float(summary["r_hat"].max()),
        "gradients": warm_up + kept,
    }
    print(json.dumps(result))


if __name__ == "__main__":
    main(*sys.argv[1:])
