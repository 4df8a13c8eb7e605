"""When is fitting each animal alone good enough? (Avgar et al. 2016, Appendix S4, section 7)."""

import math
import os
from collections.abc import Sequence
from itertools import product

import pandas as pd

from bayes_issa.core.parallel import Executor
from bayes_issa.experiments.pooling import figures, tables
from bayes_issa.experiments.pooling.replicate import DRAWS, compare_methods, compare_samplers
from bayes_issa.experiments.pooling.tables import Case, tabulate
from bayes_issa.experiments.pooling.world import CONTROLS, MEAN, SPREADS
from bayes_issa.experiments.runner import open_run

CASES = tuple(product((5, 20), (30, 150, 750), SPREADS))
# Where the most animals never use the marsh, which makes their likelihood far from Gaussian.
HARDEST = ((5, 30, "large"), (20, 30, "large"), (20, 150, "large"))
_SHARE_WITH_NUTS = 0.1
_PLOTTED = tuple(product(("bias", "rmse", "coverage"), ("food", "marsh")))
RESULTS = (
    *("headline.csv", "estimates.csv", "maps.csv", "failures.csv", "samplers.csv"),
    *("by_noise.png", "kld.png", *(f"{measure}_{term}.png" for measure, term in _PLOTTED)),
)


def run_study(
    out: str | os.PathLike[str],
    *,
    replicates: int,
    seed: int,
    executor: Executor = None,
    cases: Sequence[Case] = CASES,
) -> pd.DataFrame:
    """Simulate `replicates` studies of each design, write the results, and return the headline."""
    settings = {"mean": MEAN, "spreads": SPREADS, "controls": CONTROLS, "draws": DRAWS}
    with open_run(
        out, "pooling", seed=seed, settings=settings, results=RESULTS, executor=executor
    ) as run:
        runs = run.repeat("methods", compare_methods, cases, replicates, batch=5)
        estimates, maps, failures = (
            tabulate(rows, runs)
            for rows in (tables.estimate_rows, tables.map_rows, tables.failure_rows)
        )
        headline = tables.headline(estimates, maps, failures)
        run.write_table("headline", headline)
        run.write_table("estimates", estimates)
        run.write_table("maps", maps)
        run.write_table("failures", failures)
        run.write_figure("by_noise", figures.by_noise(estimates))
        run.write_figure("kld", figures.by_design(maps, "kld", "Maps at the point estimates."))
        for measure, parameter in _PLOTTED:
            own = estimates[estimates["parameter"] == parameter]
            figure = figures.by_design(own, measure, f"The coefficient of {parameter}.")
            run.write_figure(f"{measure}_{parameter}", figure)
        if hardest := [case for case in cases if case in HARDEST]:
            count = math.ceil(_SHARE_WITH_NUTS * replicates)
            both = run.repeat("samplers", compare_samplers, hardest, count)
            run.write_table("samplers", tabulate(tables.sampler_rows, both))
    return headline
