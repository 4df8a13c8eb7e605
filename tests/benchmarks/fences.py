"""Compare arrival among fences with that of walkers that share no code with the package.

Run it as ``python -m tests.benchmarks.fences``.
"""

import tempfile
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import shapely

import bayes_issa as bi
from bayes_issa.space_use.connectivity import by_equation
from bayes_issa.space_use.maps import cost
from tests.connectivity.dispersers import arrival_among
from tests.connectivity.scene import box
from tests.space_use.scenes import NORTH, WEST, landscape

SIDE, SCALE, STEPS = 2000, 100, 20
WALK = bi.Process({"flat": 0}, step_length=bi.Gamma(2, SCALE), turning=bi.VonMises(1))
WESTERN, EASTERN = (400, 700, 800, 1300), (1200, 700, 1600, 1300)


def fence(x, permeability=0.0, *, gap=0.0, degrees=0.0):
    """Through (x, 1013), turned from the vertical, with a gap there."""
    way = np.array([np.sin(np.radians(degrees)), np.cos(np.radians(degrees))])
    spans = [(-1600, -gap / 2), (gap / 2, 1600)] if gap else [(-1600, 1600)]
    return [[*((x, 1013) + a * way), *((x, 1013) + b * way), permeability] for a, b in spans]


# The fences, the source and the target.
CASES = {
    "strip of a target": (fence(1210), WESTERN, EASTERN),
    "wide strip of a target": (fence(1270), WESTERN, EASTERN),
    "corner of a target": (fence(1130, degrees=25), WESTERN, EASTERN),
    "strip of a source": (fence(760), WESTERN, EASTERN),
    "through a source": (fence(640, 0.05, degrees=10), WESTERN, EASTERN),
    "between patches": (fence(1040, 0.05), (700, 700, 1040, 1300), (1040, 700, 1400, 1300)),
    "narrow gap": (fence(1030, gap=15), WESTERN, EASTERN),
    "narrow gap at a slant": (fence(990, gap=30, degrees=33), WESTERN, EASTERN),
    "wide gap": (fence(1050, gap=240, degrees=45), WESTERN, EASTERN),
    "two a cell apart": (fence(960, 0.05) + fence(1070, 0.05), WESTERN, EASTERN),
    "two at a slant": (
        fence(985, 0.05, degrees=20) + fence(1015, 0.05, degrees=20),
        WESTERN,
        EASTERN,
    ),
}


def even_land(folder):
    return landscape(folder, flat=np.zeros((20, 20)))


def walked(case, walkers):
    given = {"side": SIDE, "shape": 2, "scale": SCALE, "kappa": 1, "steps": STEPS}
    return arrival_among(*case, **given, walkers=walkers, seed=1)


@mock.patch.object(cost, "_MOST_SPLIT", 1)
@mock.patch.object(by_equation, "_SHORT_SECONDS", 0)
def solved(land, case, **options):
    """On the very cells that are asked for."""
    fences, *patches = case
    barriers = [
        bi.Barrier(
            shapely.LineString((WEST, NORTH) + np.reshape(ends, (2, 2)) * (1, -1)), permeability=p
        )
        for *ends, p in fences
    ]
    patches = [box(*patch) for patch in patches]
    return bi.connectivity(
        WALK, land, patches, steps=STEPS, sources=0, barriers=barriers, **options
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", bi.BayesIssaWarning)
    rows = {}
    with tempfile.TemporaryDirectory() as folder:
        land = even_land(Path(folder))
        for name, case in CASES.items():
            true, error = walked(case, 400_000)
            rows[name] = {"walkers": true, "their error": error / true} | {
                f"error on {side} m": solved(land, case, resolution=side)["arrival"].item() / true
                - 1
                for side in (100, 50)
            }
    print(pd.DataFrame(rows).T.round(4).to_string())
