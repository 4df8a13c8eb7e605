"""Coverage with and without a spatial field, and its time beside mgcv's.

python -m tests.benchmarks.spatial_field [CASE ...] [--replicates 40] [--first-seed 0]
python -m tests.benchmarks.spatial_field --mgcv PATH_OF_RSCRIPT [--knots 144]
"""

import argparse
import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import pandas as pd

import bayes_issa as bi
from tests.field.hidden import TRUTH, world

SHARED, OWN = "s(x2_, y2_)", "s(x2_, y2_, by=id)"
SEVERAL = {"animals": 5, "steps": 400, "spread": 0.1, "sd": 1.25}
CASES = {
    "one": ({"sd": 1.25}, SHARED, "laplace"),
    "one-weak": ({"sd": 1.0}, SHARED, "laplace"),
    "one-1.4": ({"sd": 1.4}, SHARED, "laplace"),
    "one-strong": ({"sd": 1.5}, SHARED, "laplace"),
    "one-none-hidden": ({"sd": 0.0}, SHARED, "laplace"),
    "several-shared": (SEVERAL, SHARED, "nuts"),
    "several-own": (SEVERAL | {"shared": False}, OWN, "laplace"),
    "several-none-hidden": (SEVERAL | {"sd": 0.0}, OWN, "laplace"),
}
# Klappstein et al. (2024): a Cox model with one stratum a step.
MGCV = """
library(mgcv); rows <- read.csv("{path}"); rows$times <- 1
time <- system.time(fit <- gam(cbind(times, stratum) ~ food + sl_ + log(sl_) + cos(ta_) +
  s(x2_, y2_, k = {knots}), data = rows, family = cox.ph, weights = case_))
print(summary(fit)$p.table[, 1:2]); cat("mgcv:", time[1] + time[2], "CPU s\\n")
"""


def fitted(strata, formula, method):
    start = time.process_time()
    fit = bi.Model(strata, formula).fit(method=method, seed=1, progress=False)
    return fit, time.process_time() - start


def coverage(case, seeds, folder):
    """Of the population's coefficients. Bias is in units of their posterior sd."""
    (options, term, method), rows = CASES[case], []
    for seed in seeds:
        own = world(seed, **options)
        strata = own.strata(own.land(folder))
        for name, formula, how in ("plain", "food", "laplace"), ("field", f"food + {term}", method):
            fit, seconds = fitted(strata, formula, how)
            table = fit.summary().query("level == 'population'").set_index("term")
            truth = pd.Series(TRUTH)
            table["covered"] = (table["lower"] <= truth) & (truth <= table["upper"])
            table["bias"] = (table["mean"] - truth) / table["sd"]
            rows.append(table.assign(model=name, seconds=seconds, rmse=table["bias"] ** 2))
    columns = ["covered", "mean", "sd", "bias", "rmse", "seconds"]
    table = pd.concat(rows).groupby(["model", "term"])[columns].mean()
    return table.assign(rmse=table["rmse"] ** 0.5)


def beside_mgcv(rscript, knots, folder):
    own = world(1)
    strata = own.strata(own.land(folder))
    fitted(strata, "food", "nuts")  # which loads the compiled code
    for method in "laplace", "nuts":
        fit, seconds = fitted(strata, f"food + s(x2_, y2_, k={knots})", method)
        print(f"{method}: {fit.idata['field'].sizes['knot']} knots, {seconds:.2f} CPU s")
    table = fit.summary(form="adjustment").query("level == 'population'")
    print(table[["term", "mean", "sd"]].to_string(index=False), flush=True)
    rows = strata.to_frame()
    rows = rows.assign(stratum=pd.factorize(rows["step_id_"])[0] + 1, case_=rows["case_"] * 1)
    rows.to_csv(path := folder / "rows.csv")
    (folder / "fit.R").write_text(MGCV.format(path=path, knots=fit.idata["field"].sizes["knot"]))
    subprocess.run([rscript, folder / "fit.R"], check=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", choices=list(CASES))
    parser.add_argument("--replicates", type=int, default=40)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--mgcv")
    parser.add_argument("--knots", type=int, default=144)
    given = parser.parse_args()
    warnings.simplefilter("ignore", bi.BayesIssaWarning)
    with tempfile.TemporaryDirectory() as temporary:
        if given.mgcv:
            beside_mgcv(given.mgcv, given.knots, Path(temporary))
        for one in given.cases or ([] if given.mgcv else CASES):
            seeds = range(given.first_seed, given.first_seed + given.replicates)
            print(one, coverage(one, seeds, Path(temporary)).round(4), sep="\n", flush=True)
