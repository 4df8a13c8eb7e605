"""Steps a second on one core, for each kind of term: python -m tests.benchmarks.simulator

Each row is the base model plus one term, fitted by pooled maximum likelihood to a sample of the
steps, so that the walkers meet real coefficients and limits. Name scenes to run only those.
"""

import sys
import tempfile
import time
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import bayes_issa as bi
from bayes_issa.space_use.scene.frame import bounds_around, make_frame
from bayes_issa.space_use.scene.schedule import EQUINOX, make_schedule
from bayes_issa.space_use.scene.sites import read_sites
from bayes_issa.space_use.walkers.visits import Simulator
from tests.space_use.scenes import CRS, NORTH, WEST, hills, landscape

SECONDS, STRATA, HERD = 0.5, 3000, 8
# `x` is a continuous layer, and `cover` has the class "forest".
TERMS = {
    "selection": "",
    "length x night": "log_sl_:night",
    "length x start": "log_sl_:cover_start + cos_ta_:x_start",
    "length x end": "log_sl_:cover",
    "length x turn": "log_sl_:cos_ta_",
    "daily harmonics": "x:harmonics(solar_hour, 2)",
    "previous length": "log_sl_:log(sl_prev_ + 20)",
    "bearing": "cos_bearing(45)",
    "centre": "cos_centre_ + dist_centre_",
    "neighbour": "exp(-dist_neighbour_ / 500)",
    "mean along": "x_along",
    "class shares along": "cover_along",
    "crossings": "crossings(cover == 'forest')",
    "ellipse": "ellipse(cover == 'forest')",
    "bridge": "bridge(cover == 'forest', 30)",
}


def synthetic():
    forest, folder = hills((600, 600), 1, 3, lake=False) > 0, Path(tempfile.mkdtemp())
    layers = {"x": hills((600, 600), 0, 12, lake=False), "cover": forest}
    land = landscape(folder, cell=30, classes={"cover": {"open": [0], "forest": [1]}}, **layers)
    terms = {"x": 0.5, "cover[forest]": 0.7}
    walk = bi.Process(terms, step_length=bi.Gamma(1, 150), turning=bi.VonMises(0.5), interval="2h")
    paths = walk.simulate(land, start=(WEST + 9000, NORTH - 9000), steps=750, paths=4, seed=1)
    return land, bi.make_steps(bi.read_tracks(paths, crs=CRS), "2h", "1min")


def elk():
    classes = {"forest": [1, 2, 3, 4, 5], "open": [6, 7, 8, 15, 16], "burn": [12, 13, 14]}
    cover = bi.Layer(bi.example_data("elk/landcover.tif"), nodata=0, classes=classes)
    land = bi.Landscape({"x": bi.example_data("elk/elevation.tif"), "cover": cover})
    tracks = bi.read_tracks(bi.example_data("elk/elk_gps.rda"))
    return land, bi.make_steps(tracks, "2h", "15min", keep_stays=True)


def fisher():
    classes = {"built": [21, 22, 23, 24], "forest": [41, 42, 43, 90]}
    cover = bi.Layer(bi.example_data("fisher/landuse.tif"), classes=classes)
    land = bi.Landscape({"x": bi.example_data("fisher/popden.tif"), "cover": cover})
    tracks = bi.read_tracks(bi.example_data("fisher/fishers.csv.gz"))
    return land, bi.make_steps(tracks, "10min", "2min")


def measure(land, steps, names=TERMS, seconds=SECONDS):
    """Give each term's thousands of steps a second, with its share of approximate steps."""
    table = steps.to_frame()
    strata = bi.make_strata(steps, land, controls=5, seed=1)
    strata = strata.filter(f"cos(2 * pi * step_id_ / {max(len(table) // STRATA, 1)}) > 0.9999")
    corners = table[["x1_", "y1_"]].quantile([0.05, 0.95]).to_numpy()
    bounds = bounds_around(land, "tracks", tuple(corners.ravel()), steps.crs, 2000)
    frame, results = replace(make_frame(land, bounds), block=(16, 16)), {}

    def fitted(terms):
        model = bi.Model(strata, f"x + cover {terms and '+'} {terms}", pooling="complete")
        fit = model.fit(method="ml", seed=1, progress=False)
        return fit.posterior.study.design, fit.posterior.estimates["beta"].isel(
            id=0
        ).to_numpy().ravel()

    sites = read_sites(fitted(TERMS["length x start"])[0], land, frame.points, "clamp")
    sites = replace(sites, animal=table["id"].mode()[0])
    for name in names:
        design, beta = fitted(TERMS[name])
        used = {v.name: sites.values[v.name] for v in design.variables if v.name in sites.values}
        simulator = Simulator(design, land, frame, replace(sites, values=used), "clamp")
        cycle = make_schedule(design, None, EQUINOX, frame.points).moments
        budget = int(seconds / simulator.seconds(10**9, beta, cycle) * 10**9)
        simulator.solve(beta, cycle, np.random.default_rng(0), 1, herd=2)  # compiles
        began = time.process_time()
        found = simulator.solve(beta, cycle, np.random.default_rng(1), budget, herd=HERD)
        took = time.process_time() - began
        if found is None:
            results[name] = "improper"
            continue
        inexact = f" ({found.approximate / found.steps:.2%} approximate)" * bool(found.approximate)
        results[name] = f"{found.steps / took / 1000:,.0f}{inexact}"
        expected = simulator.seconds(found.steps, beta, cycle)
        print(f"{name}: {results[name]}, in {took:.2f} s of {expected:.2f}", file=sys.stderr)
    return results


if __name__ == "__main__":
    warnings.simplefilter("ignore", bi.BayesIssaWarning)
    scenes = [s for s in (synthetic, elk, fisher) if s.__name__ in sys.argv[1:] or not sys.argv[1:]]
    found = pd.DataFrame({scene.__name__: measure(*scene()) for scene in scenes})
    print("Thousands of steps a second of CPU time", found.to_string(), sep="\n")
