"""Whether intervals for the pull cover it, when each animal's centre comes from its own track.

Run as ``python -m tests.benchmarks.centre_bias [STUDIES]``.
"""

import sys
import warnings

import numpy as np

import bayes_issa as bi
from tests.design.biased_walkers import as_fixes
from tests.design.herd import steps_of
from tests.design.homing import homing_walkers

ANIMALS = 20
# Metres from the centre at the outset, and the steps from there to the first fix.
STARTS = {"typical": (0, 300), "centre": (0, 0), "far": (1500, 0)}


def pull_per_km(fixes, seed):
    """The population's mean, and its 95% interval."""
    strata = bi.make_strata(steps_of(fixes), controls=10, seed=seed)
    model = bi.Model(strata, "dist_centre_")
    fit = model.fit(method="laplace", draws=1000, seed=seed, progress=False)
    row = fit.summary().query("level == 'population' and term == 'dist_centre_'").iloc[0]
    return 1000 * row[["mean", "lower", "upper"]].to_numpy(float)


def one_study(truth, steps, start, seed):
    away, before = STARTS[start]
    fixes = as_fixes(homing_walkers(-truth / 1000, ANIMALS, before + steps, seed, away)[before:])
    means = fixes.groupby("id")[["x_", "y_"]].transform("mean")
    with_means = fixes.assign(centre_x=means["x_"], centre_y=means["y_"])
    return pull_per_km(fixes, seed), pull_per_km(with_means, seed)


def main(studies=40):
    warnings.simplefilter("ignore", bi.BayesIssaWarning)
    print("truth, steps, start; mean and coverage: learnt, and the track's mean")
    for truth, start in (0, "centre"), *((-2, start) for start in STARTS):
        for steps in 30, 100, 1000:
            found = np.array([one_study(truth, steps, start, 1000 + s) for s in range(studies)])
            covered = (found[..., 1] < truth) & (truth < found[..., 2])
            figures = np.c_[found[..., 0].mean(axis=0), covered.mean(axis=0)].ravel().round(2)
            print(truth, steps, start, *figures, flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
