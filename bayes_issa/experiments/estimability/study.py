"""Three long tracks, each fitted whole and in segments."""

import os
import time
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayes_issa.core.arrays import Floats
from bayes_issa.core.errors import require_count
from bayes_issa.core.parallel import Executor
from bayes_issa.experiments.estimability import figures, tables
from bayes_issa.experiments.estimability.fitting import STRETCH, Track, packed
from bayes_issa.experiments.estimability.tables import CENTRES, CONTINUOUS, SIZES, Case
from bayes_issa.experiments.estimability.walk import Walk
from bayes_issa.experiments.landscapes import validation_landscape
from bayes_issa.experiments.runner import Replicate, open_run

OMEGAS = (0, 1, 2)
RESULTS = (
    *("full_fit.csv", "segments.csv", "table_6_1.csv", "timing.csv"),
    *(f"figure_6_{number}.png" for number in (1, 2, 3)),
)
_RHO = 5
_RESTARTS = 10
# The sds of the random starts, for each term: as large as the true values, or larger.
_SCATTER = np.array([1.0, 0.3, 2.0, 0.03, 0.3])


def run_study(
    out: str | os.PathLike[str], *, replicates: int, seed: int, executor: Executor = None
) -> pd.DataFrame:
    """Write the tables and figures of Appendix S6, and return the fits to the whole tracks.

    Each track has 1,000 positions for each replicate, so that segments never overlap.
    """
    positions = require_count("replicates", replicates) * STRETCH
    with open_run(out, "estimability", seed=seed, results=RESULTS, executor=executor) as run:
        habitat = validation_landscape(_RHO, seed)
        walks = {
            (omega, ends): Walk(habitat, omega, on_centres=ends == CENTRES)
            for ends in (CONTINUOUS, CENTRES)
            for omega in OMEGAS
        }
        walked = run.repeat(
            "tracks", partial(_simulate, walks, positions), walks, 1, given=positions
        )
        tracks = {
            case: Track(walks[case], result["positions"][0], int(result["seed"][0]))
            for case, result in walked.items()
        }
        whole = run.repeat("whole tracks", partial(_fit_whole, tracks), tracks, 1, given=positions)
        main = {case: track for case, track in tracks.items() if case[1] == CONTINUOUS}
        segments = run.repeat(
            "segments", partial(_fit_segments, main), main, replicates, batch=50, given=positions
        )

        truths = {case: walk.truth for case, walk in walks.items()}
        full = tables.whole_fits(whole, truths)
        estimates = tables.segment_fits(segments, truths)
        run.write_table("full_fit", full)
        run.write_table("segments", tables.precision(estimates))
        run.write_table("table_6_1", tables.correlations(segments, whole))
        run.write_table("timing", tables.timing(whole, positions - 1))
        for name, figure in figures.bias_figures(estimates, full):
            run.write_figure(name, figure)
    return full[full["ends"] == CONTINUOUS].drop(columns="ends")


def _simulate(walks: Mapping[Case, Walk], positions: int, task: Replicate) -> dict[str, Any]:
    seed = task.rng.integers(2**63)
    return {"seed": seed, "positions": walks[task.case].simulate(positions, task.rng)}


def _fit_whole(tracks: Mapping[Case, Track], task: Replicate) -> dict[str, Any]:
    track = tracks[task.case]
    track.fit(packed(track.strata(0)))  # so that compilation is not timed
    began = time.thread_time()
    blocks = track.packed_whole()
    ready = time.thread_time()
    maximum = track.fit(blocks)
    seconds = ready - began, time.thread_time() - ready
    # The same start would give the same digits even on a ridge.
    restarts = 0 if track.walk.on_centres else _RESTARTS
    shifts = task.rng.normal(0, _SCATTER, (restarts, len(_SCATTER)))
    again = np.reshape([track.refit(blocks, shift) for shift in shifts], shifts.shape)
    return {
        "beta": maximum.beta,
        "covariance": maximum.covariance,
        "restarts": again,
        "seconds": seconds,
    }


def _fit_segments(tracks: Mapping[Case, Track], task: Replicate) -> dict[str, Floats]:
    track = tracks[task.case]
    strata = track.strata(task.index)
    maxima = [track.fit(packed(strata[:, : size - 1])) for size in SIZES]
    return {
        "beta": np.array([maximum.beta for maximum in maxima]),
        "se": np.sqrt([maximum.covariance.diagonal() for maximum in maxima]),
    }
