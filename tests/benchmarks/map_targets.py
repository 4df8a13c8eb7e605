"""The waits for a map that users notice most. Each function gives one figure, in processor time.

Run it as ``python -m tests.benchmarks.map_targets [CASE ...]``. Needs Linux.
"""

import json
import subprocess
import sys
import tempfile
import warnings
from functools import cache, partial
from pathlib import Path

import numpy as np
import rasterio
from affine import Affine

import bayes_issa as bi
from tests.benchmarks import simulator
from tests.benchmarks.maps import real_land, timed
from tests.space_use.scenes import CRS, NORTH, WEST, hills

# Of June to August, these have about 10,000 steps.
ELK = "GP2 GR182 GR196 YL2 YL25 YL29 YL5 YL56 YL59 YL73 YL77 YL80 YL91".split()  # noqa: SIM905
START = 597_000, 5_733_000
HABITAT, DAILY = "elev + cover", "(sl_ + log_sl_):harmonics(solar_hour, 2)"


@cache
def elk_steps():
    fixes = bi.read_tracks(bi.example_data("elk/elk_gps.rda"))
    steps = bi.make_steps(fixes.clean(stopped="2 days", stopped_radius=100), "2h", "15min")
    return steps.filter(f"(152 <= day_of_year < 244) & id %in% c{tuple(ELK)}")


def fitted(name, formula, **strata):
    """A fit by Laplace's method, and its layers."""
    if name == "elk":
        steps = elk_steps()
    else:
        fixes = bi.read_tracks(bi.example_data("fisher/fishers.csv.gz"))
        steps = bi.make_steps(fixes, "10min", "2min")
    land = bi.Landscape({n: layer for n, layer in real_land(name).items() if n in formula})
    strata = bi.make_strata(steps, land, controls=10, seed=1, **strata)
    return bi.Model(strata, formula).fit(method="laplace", seed=1, progress=False), land


def mapped(fit, land, **options):
    return timed(partial(fit.ud, land, seed=1, progress=False, **options))


def default_map(formula=f"{HABITAT} + log_sl_:night", step_length="gamma", **options):
    """Seconds for the default map of 13 elk and about 10,000 steps."""
    return mapped(*fitted("elk", formula, step_length=step_length), **options)[0]


def with_centre():
    """The maps of the same elk in their ranges: times as long with a pull to the centre."""
    fits = [fitted("elk", formula) for formula in (HABITAT, f"{HABITAT} + dist_centre_")]
    without, pulled = (mapped(*one, level="tracked")[0] for one in fits)
    return pulled / without


def transient():
    """Seconds a draw, for a week of a new elk whose steps follow the sun."""
    seconds, ud = mapped(*fitted("elk", f"{HABITAT} + {DAILY}"), start=START, steps=84)
    return seconds / ud.attrs["draws"]


def along_the_step():
    """Seconds for the fishers' default map with class shares along the step. It has a band."""
    seconds, ud = mapped(*fitted("fisher", "cover + cover_along"))
    assert ud["sd"].count(), ud.attrs["noise_left"]
    return seconds


def walker_speed(term):
    """Steps a second with one of `simulator.TERMS`, for the slower of elk and fishers."""
    scenes = simulator.elk(), simulator.fisher()
    found = [simulator.measure(*scene, [term], seconds=4)[term] for scene in scenes]
    return 1000 * min(float(text.split()[0].replace(",", "")) for text in found)


def lidar(side=10_000):
    """Seconds and GB for 25 x 25 cells from a raster of 1 m, in a process of their own."""
    rng, coarse = np.random.default_rng(1), hills((side // 100,) * 2, lake=False)
    profile = {"height": side, "width": side, "count": 1, "dtype": "float32", "tiled": True}
    with tempfile.TemporaryDirectory() as folder:
        path, place = Path(folder, "canopy.tif"), Affine(1, 0, WEST, 0, -1, NORTH + side)
        with rasterio.open(path, "w", crs=CRS, transform=place, **profile) as file:
            for row, means in enumerate(coarse):
                cells = means.repeat(100) + rng.standard_normal((100, side), np.float32)
                file.write(cells, 1, window=((100 * row, 100 * row + 100), (0, side)))
        command = [sys.executable, "-m", __spec__.name, "--raster", str(path)]
        return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def map_raster(path):
    land = bi.Landscape({"canopy": path})
    walk = bi.Process({"canopy": 0.5}, step_length=bi.Gamma(1, 200))
    seconds, ud = timed(partial(walk.ud, land, resolution=land["canopy"].grid.shape[0] / 25))
    # `getrusage` would also count the peak of the process that started this one.
    gigabytes = int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024e-9
    return {"seconds": seconds, "peak_gb": gigabytes, "error": ud.attrs.get("reading_error", 0)}


CASES = {
    "default": default_map,
    "default-no-ranges": partial(default_map, home_range=False),
    "default-long-tails": partial(
        default_map, f"{HABITAT} + log_sl_:harmonics(solar_hour, 2)", "lognormal"
    ),
    "lidar": lidar,
    "centre": with_centre,
    "transient": transient,
    "along": along_the_step,
    "walkers-shares": partial(walker_speed, "class shares along"),
    "walkers-bridge": partial(walker_speed, "bridge"),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", bi.BayesIssaWarning)
    if sys.argv[1:2] == ["--raster"]:
        print(json.dumps(map_raster(sys.argv[2])))
    else:
        for case in sys.argv[1:] or CASES:
            print(f"{case}: {CASES[case]()}", flush=True)
