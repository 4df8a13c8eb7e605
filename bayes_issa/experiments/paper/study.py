"""Run Appendix S5 from landscapes to tables and figures."""

import os
from dataclasses import asdict
from functools import partial

import numpy as np
import pandas as pd

from bayes_issa.core.findings import FindingKind, warn
from bayes_issa.core.parallel import Executor
from bayes_issa.experiments.batches import Results
from bayes_issa.experiments.paper import stages
from bayes_issa.experiments.paper.figures import BOUNDS, all_figures
from bayes_issa.experiments.paper.models import MODELS, RANKED, RSA
from bayes_issa.experiments.paper.outcome import Outcome
from bayes_issa.experiments.paper.stages import ESTIMATED, FITTED, Sizes
from bayes_issa.experiments.paper.stepping_stones import step_lengths
from bayes_issa.experiments.paper.summary import summary
from bayes_issa.experiments.paper.tables import all_tables
from bayes_issa.experiments.runner import Run, open_run
from bayes_issa.movement.lengths import Gamma
from bayes_issa.movement.tentative_fit import fit_lengths

_TRANSFERS = ((0, 50), (50, 0))
RESULTS = (
    *("headline.csv", "table_1.csv", "table_s8.csv", "transfer.csv", "step_lengths.csv"),
    *("walkers.csv", "estimates.csv", "summary.md"),
    *(f"figure_{number}.png" for number in (2, 3, 4, 5, "s5", "s7", "s10")),
)

FAILED_FITS = FindingKind(
    "experiment-fits-failed",
    "note",
    "run",
    "Of the experiment's {fits:,} fits, {failed} have no maximum and {improper} have no mean step "
    "length.",
    "Those values are empty in estimates.csv, and left out of the tables and figures.",
    when="If they are few, there is nothing to do.",
)


def run_study(
    out: str | os.PathLike[str], *, replicates: int, seed: int, executor: Executor = None
) -> pd.DataFrame:
    """Write all tables and figures to a folder, and return the headline."""
    sizes = Sizes()
    with open_run(
        out, "paper", seed=seed, settings=asdict(sizes), results=RESULTS, executor=executor
    ) as run:
        return write(run, find(run, replicates, sizes))


def find(run: Run, replicates: int, sizes: Sizes) -> Outcome:
    """Do all the work, or read what the run has stored."""
    estimates, tentative = fit_tracks(run, replicates, sizes.rhos)
    work = partial(stages.find_truth, run.seed, sizes)
    truth = run.repeat("true maps", work, sizes.rhos, 1)
    beta = {
        rho: map_coefficients(estimates[estimates["rho"] == rho], tentative[rho])
        for rho in sizes.rhos
    }
    work = partial(stages.predict, run.seed, sizes, beta)
    pairs = [*((rho, rho) for rho in sizes.rhos), *_TRANSFERS]
    predicted = run.repeat("predicted maps", work, pairs, 1, given=beta)
    return Outcome(estimates, tentative, _only(truth), _only(predicted))


def fit_tracks(
    run: Run, replicates: int, rhos: tuple[int, ...]
) -> tuple[pd.DataFrame, dict[int, Gamma]]:
    """Give every model's estimates from every track, and each rho's tentative gamma."""
    tracks = run.repeat("tracks", partial(stages.observe, run.seed), rhos, replicates, batch=100)
    tentative: dict[int, Gamma] = {}
    for rho in rhos:
        rows, columns = tracks[rho]["offsets"].astype(int).swapaxes(0, 1)
        gamma = fit_lengths(Gamma, step_lengths(rows, columns).ravel())
        assert isinstance(gamma, Gamma)
        tentative[rho] = gamma
    work, given = partial(stages.estimate, run.seed, tentative), [*map(asdict, tentative.values())]
    fits = run.repeat("fits", work, rhos, replicates, batch=25, given=given)
    names = ["rho", "replicate", "model"]
    table = pd.DataFrame(
        np.reshape([fits[rho]["estimates"] for rho in rhos], (-1, len(ESTIMATED))),
        pd.MultiIndex.from_product([rhos, range(replicates), FITTED], names=names),
        ESTIMATED,
    ).reset_index()
    shape, rate = 1 + table["log_sl_"], -table["sl_"]
    improper = (shape <= 0) | (rate <= 0)
    if (failed := table["aic"].isna()).any() or improper.any():
        warn(FAILED_FITS(fits=len(table), failed=int(failed.sum()), improper=int(improper.sum())))
    return table.assign(mean_length=(shape / rate).mask(improper)), tentative


def map_coefficients(estimates: pd.DataFrame, tentative: Gamma) -> dict[str, dict[str, float]]:
    """Give each model's medians at one rho, and the percentiles of Figure 5.

    A classic SSA moves by the tentative gamma.
    """
    wanted = [(model, "", 0.5) for model in RANKED]
    wanted += [(model, *bound) for model in (RSA, "d") for bound in BOUNDS.items()]
    found = {}
    for model, ending, share in wanted:
        own = estimates.loc[estimates["model"] == model, list(MODELS.get(model, MODELS["a"]))]
        kernel = {} if model == RSA else tentative.coefficients
        found[model + ending] = kernel | own.quantile(share).to_dict()
    return found


def write(run: Run, found: Outcome) -> pd.DataFrame:
    """Write the tables and figures, and return the headline."""
    tables = all_tables(found)
    for name, table in tables.items():
        run.write_table(name, table)
    run.write("summary.md", lambda path: path.write_text(summary(tables, run.seed), "utf-8"))
    for name, figure in all_figures(found):
        run.write_figure(name, figure)
    return tables["headline"]


def _only[C](results: dict[C, Results]) -> dict[C, Results]:
    """Of stages that have one replicate."""
    return {case: {k: v[0] for k, v in arrays.items()} for case, arrays in results.items()}
