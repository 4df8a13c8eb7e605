"""Estimates at the interval when steps across missed fixes are kept, and when they are left out.

Run as ``python -m tests.benchmarks.missed_fixes [STUDIES]``. Errors are against the mean of each
study's own animals, and coverage is of the population's value.
"""

import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import bayes_issa as bi
from tests.design.missed_fixes import CRS, Truth, food_map, missing, on_two_schedules, walk

ANIMALS, STEPS, TRUTH = 8, 500, Truth()
# The patches' width in metres, beside a mean step of 150, and what the collars lose.
SCENES = {
    "fine, a third missed": (25, lambda fixes, seed: missing(fixes, 1 / 3, seed)),
    "patchy, a third missed": (150, lambda fixes, seed: missing(fixes, 1 / 3, seed)),
    "smooth, a third missed": (600, lambda fixes, seed: missing(fixes, 1 / 3, seed)),
    "patchy, two schedules": (150, lambda fixes, seed: on_two_schedules(fixes)),
}
ARMS = {
    "left out": (None, None),
    "kept": ("4h", None),
    "kept, selection alike": ("4h", {"food:log_dt_": {"mean": 0, "sd": 1e-4}}),
}
NAMES, LIMITS = ["food", "shape", "scale", "kappa"], ["mean", "lower", "upper"]


def estimates(fixes, land, longest, priors, seed):
    """The population's rows, and those of the animals' slopes."""
    steps = bi.make_steps(bi.read_tracks(fixes, crs=CRS), "1h", longest=longest)
    model = bi.Model(bi.make_strata(steps, land, controls=10, seed=seed), "food", priors=priors)
    fit = model.fit(method="laplace", draws=1000, seed=seed, progress=False)
    rows = pd.concat([fit.summary(), fit.movement().rename(columns={"parameter": "term"})])
    own = rows.query("level == 'animal' and term == 'food'").set_index("id")
    return rows.query("level == 'population'").set_index("term").loc[NAMES, LIMITS], own[LIMITS]


def one_study(food, land, lose, seed):
    fixes, slopes, scales = walk(food, TRUTH, ANIMALS, STEPS, seed)
    truth = np.array([getattr(TRUTH, name) for name in NAMES])
    sampled = [slopes.mean(), TRUTH.shape, np.exp(np.log(scales).mean()), TRUTH.kappa]
    slopes = pd.Series(slopes, fixes["id"].unique())
    for arm, options in ARMS.items():
        population, own = estimates(lose(fixes, seed), land, *options, seed)
        for rows, aim, true in (population, sampled, truth), (own, *[slopes[own.index]] * 2):
            yield pd.DataFrame(
                {
                    "arm": arm,
                    "term": rows.index if rows is population else "own food",
                    "error %": 100 * (rows["mean"] / aim - 1),
                    "coverage": (rows["lower"] < true) & (true < rows["upper"]),
                    "width": rows["upper"] - rows["lower"],
                }
            ).reset_index(drop=True)


def main(studies=8):
    warnings.simplefilter("ignore", bi.BayesIssaWarning)
    with tempfile.TemporaryDirectory() as folder:
        for scene, (metres, lose) in SCENES.items():
            food = food_map(path := Path(folder) / f"{metres}.tif", metres)
            land = bi.Landscape({"food": path})
            found = pd.concat(t for s in range(studies) for t in one_study(food, land, lose, s))
            groups = found.groupby(["term", "arm"], sort=False)
            table = groups.mean().assign(se=groups["error %"].sem()).sort_index()
            print(scene, table.round(3), sep="\n", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
