"""What a term of memory finds in simulated animals, and how far their fitted walkers spread.

Run as ``python -m tests.benchmarks.memory``. It takes about two minutes.
"""

import tempfile
import warnings
from pathlib import Path

import numpy as np

import bayes_issa as bi
from tests.design.remembering import FAMILIAR, chessboard, places_of, strata_of, walks

STUDIES, ANIMALS, STEPS = 5, 6, 700
WORLDS = {
    "no memory": {},
    "hidden habitat": {"hidden": 1.0},
    "wide range": {"home": 1000},
    "narrow range": {"home": 400},
    "memory": {"familiar": 0.7},
    "memory and range": {"familiar": 0.7, "home": 600},
}


def spread(places):
    """The root mean square of the distance between fixes 200 steps apart."""
    return np.sqrt(np.mean(abs(places[:, 300:] - places[:, 100:-200]) ** 2))


def main(land):
    for name, world in WORLDS.items():
        found = {"": [], " + dist_centre_": []}
        for seed in range(STUDIES):
            places = walks(ANIMALS, STEPS, seed, good=0.7, **world)
            strata = strata_of(places, land, seed)
            for more in reversed(found) if "home" in world else [""]:
                model = bi.Model(strata, f"good + {FAMILIAR}{more}", pooling="complete")
                fit = model.fit(method="laplace", draws=400, seed=seed, progress=False)
                found[more].append(fit.summary().loc[1, ["mean", "sd"]].to_numpy(float))
        for more, rows in found.items():
            if rows:
                print(f"{name}{more}: {{:.2f}}, sd {{:.2f}}".format(*np.mean(rows, axis=0)))
        paths = fit.simulate(land, level="animal", steps=STEPS, paths=60, seed=1)
        held = len(paths.attrs["home_ranges"])
        print(f"  spread {spread(places):.0f} m, walkers {spread(places_of(paths)):.0f}, {held=}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", bi.BayesIssaWarning)
    with tempfile.TemporaryDirectory() as folder:
        main(chessboard(Path(folder)))
