"""How far do the results of `experiment paper` depend on what Appendix S5 leaves open?

Run as ``python -m tests.benchmarks.paper_readings``. All readings use the same tracks.
The last part draws other validation landscapes.
"""

import argparse
from contextlib import ExitStack
from functools import cache, partial
from itertools import product
from unittest.mock import patch

import numpy as np
import pandas as pd

from bayes_issa.core.seeds import stream
from bayes_issa.experiments import hex_torus
from bayes_issa.experiments.hex_torus import SHORTEST
from bayes_issa.experiments.landscapes import RHOS, validation_landscape
from bayes_issa.experiments.paper import lines, maps, models, stages, study, tables
from bayes_issa.experiments.paper.stepping_stones import step_lengths, true_steady_state
from bayes_issa.movement.lengths import Gamma
from bayes_issa.movement.tentative_fit import fit_lengths
from bayes_issa.space_use.products.divergence import kld

CROSSED, LOG_KERNEL = lines.crossed_cells, maps._log_kernel
LONG_MAPS = partial(maps.Maps, reach=40)


def cells_alike(*, ends):
    @cache
    def crossed(row, column):
        cells, shares = CROSSED(row, column)
        kept = shares > 1e-6
        between = kept & cells.any(axis=0) & ((row, column) != cells.T).any(axis=1)
        kept = kept if ends or not between.any() else between
        return cells[:, kept], np.full(kept.sum(), 1 / kept.sum())

    return patch.object(lines, "crossed_cells", crossed)


def cells_by_density(*, over_length):
    def draw(gamma, steps, rng):
        offsets = np.reshape(hex_torus.offsets(40), (2, -1))
        lengths = step_lengths(*offsets)
        chances = np.exp(gamma.law().log_density(lengths)) / lengths**over_length
        return rng.choice(offsets, (steps, models.CONTROLS), p=chances / chances.sum(), axis=1)

    return patch.object(models, "draw_controls", draw)


def staying(times):
    def log_kernel(beta, lengths):
        return LOG_KERNEL(beta, lengths) + np.log(times) * (lengths < 0.5)

    return patch.object(maps, "_log_kernel", log_kernel)


def stay_length(length):
    return patch.object(
        maps, "step_lengths", lambda *offsets: np.maximum(hex_torus.distances(*offsets), length)
    )


def by_moments(lengths):
    return Gamma(lengths.mean() ** 2 / lengths.var(), lengths.var() / lengths.mean())


def by_likelihood(lengths):
    return fit_lengths(Gamma, lengths)


def without_stays(lengths):
    return by_likelihood(lengths[lengths > SHORTEST])


READINGS = {
    "ours": (by_likelihood, []),
    "gamma by moments": (by_moments, []),
    "gamma without stays": (without_stays, []),
    "controls: density / l": (by_likelihood, [cells_by_density(over_length=True)]),
    "controls: density": (by_likelihood, [cells_by_density(over_length=False)]),
    "along: cells alike": (by_likelihood, [cells_alike(ends=True)]),
    "along: without the ends": (by_likelihood, [cells_alike(ends=False)]),
    "map: steps up to 40": (by_likelihood, [patch.object(maps, "Maps", LONG_MAPS)]),
    "map: stays / 2 pi": (by_likelihood, [staying(SHORTEST)]),
    "map: stays * 2 pi": (by_likelihood, [staying(1 / SHORTEST)]),
    "map: stays of 0.01": (by_likelihood, [stay_length(0.01)]),
    "that, and without the ends": (by_likelihood, [stay_length(0.01), cells_alike(ends=False)]),
}


def one_reading(tracks, rho, fit_gamma):
    gamma = fit_gamma(np.concatenate([step_lengths(*track.offsets) for track in tracks]))
    estimates = pd.DataFrame(
        {"rho": rho, "replicate": index, "model": model} | fit
        for index, track in enumerate(tracks)
        for model, fit in models.fit_all(
            track, models.draw_controls(gamma, 999, stream(1, "controls", index)), gamma
        ).items()
    )
    best = tables.table_1(estimates).set_index("model")["percent_best"]
    beta, habitat = study.map_coefficients(estimates, gamma), validation_landscape(rho, 1)
    truth, made = true_steady_state(habitat), maps.Maps(habitat)
    early = made.true_transient()
    null = estimates[estimates["model"] == "x"]
    return (
        {f"% {model}": best[model] for model in "fhj"}
        | {f"KLD {model}": kld(truth, made.steady(beta[model])) for model in "abcdeg"}
        | {f"transient {model}": kld(early, made.transient(beta[model])) for model in "acdghi"}
        | {"x / observed": ((1 + null["log_sl_"]) / -null["sl_"]).median() / gamma.mean}
        | {f"beta 3 {model}": beta[model]["h_end"] for model in "ad"}
        | {"beta 7 j": beta["j"]["h_along:sl_"]}
    )


def null_divergences(true_use, rhos, seeds):
    for rho, seed in product(rhos, seeds):
        ours = validation_landscape(rho, seed).ravel()
        drawn = np.sort(stream(seed, rho).standard_normal(ours.size))[ours.argsort().argsort()]
        for values, habitat in {"quantiles": ours, "a fresh sample": drawn}.items():
            use = true_use(habitat.reshape(hex_torus.SHAPE))
            null = np.full(use.shape, 1 / use.size)
            yield {"values": values, "rho": rho, "best": habitat.max(), "kld_null": kld(use, null)}


def true_transient(habitat):
    return maps.Maps(habitat).true_transient()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=30)
    parser.add_argument("--rho", type=int, default=0, choices=RHOS)
    options = parser.parse_args()
    tracks = [stages.track_of(1, options.rho, index) for index in range(options.replicates)]
    rows = {}
    for name, (fit_gamma, changes) in READINGS.items():
        with ExitStack() as stack:
            for change in changes:
                stack.enter_context(change)
            rows[name] = one_reading(tracks, options.rho, fit_gamma)
    print(pd.DataFrame(rows).T.round(3).to_string())
    steady = pd.DataFrame(null_divergences(true_steady_state, RHOS, range(100)))
    print(steady.groupby(["values", "rho"])["kld_null"].agg(["median", "std"]).round(2).to_string())
    transient = pd.DataFrame(null_divergences(true_transient, [options.rho], range(1, 8)))
    print(f"Transient:\n{transient.sort_values('best').round(2).to_string()}")
