"""Whether intervals for the pull cover it, when each animal's centre comes from its own track.

Run as ``python -m tests.benchmarks.centre_bias [STUDIES]``.
"""

import sys
import warnings

import numpy as np

import bayes_issa as bi
from tests.design.biased_walkers import as_fixes, homing_walkers
from tests.design.herd import steps_of

ANIMALS, SETTLING = 20, 300


def pull_per_km(fixes, seed):
    """The population's mean, and its 95% interval."""
    strata = bi.make_strata(steps_of(fixes), controls=10, seed=seed)
    model = bi.Model(strata, "dist_centre_")
    fit = model.fit(method="laplace", draws=1000, seed=seed, progress=False)
    row = fit.summary().query("level == 'population' and term == 'dist_centre_'").iloc[0]
    return 1000 * row[["mean", "lower", "upper"]].to_numpy(float)


def one_study(truth, steps, settling, seed):
    fixes = as_fixes(homing_walkers(-truth / 1000, ANIMALS, settling + steps, seed)[settling:])
    means = fixes.groupby("id")[["x_", "y_"]].transform("mean")
    with_means = fixes.assign(centre_x=means["x_"], centre_y=means["y_"])
    return pull_per_km(fixes, seed), pull_per_km(with_means, seed)


def main(studies=40):
    warnings.simplefilter("ignore", bi.BayesIssaWarning)
    print("truth, steps, steps before the track; mean and coverage: learnt, and the track's mean")
    for truth, settling in (0, 0), (-2, SETTLING), (-2, 0):
        for steps in 30, 100, 1000:
            found = np.array([one_study(truth, steps, settling, 1000 + s) for s in range(studies)])
            covered = (found[..., 1] < truth) & (truth < found[..., 2])
            figures = np.c_[found[..., 0].mean(axis=0), covered.mean(axis=0)].ravel().round(2)
            print(truth, steps, settling, *figures, flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
