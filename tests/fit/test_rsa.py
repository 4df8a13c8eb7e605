import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import bayes_issa as bi
from bayes_issa.fit.companions import rsa
from tests.design.herd import CENTRE, fixes_at
from tests.habitat.rasters import NORTH, UTM, WEST, write_raster

RNG = np.random.default_rng(1)
ELEV, COVER = RNG.normal(1500, 200, (60, 70)), RNG.integers(1, 3, (60, 70), np.uint8)
SLOPES = {"elev": 0.004, "cover[open]": -0.7}


@pytest.fixture(scope="module")
def scene(tmp_path_factory):
    folder, rng = tmp_path_factory.mktemp("rsa"), np.random.default_rng(2)
    cover = bi.Layer(write_raster(folder / "c.tif", COVER), classes={"wood": 1, "open": 2})
    land = bi.Landscape({"elev": write_raster(folder / "e.tif", ELEV), "cover": cover})
    chances = special.softmax(0.004 * ELEV - 0.7 * (COVER == 2), axis=None).ravel()
    cells = {animal: rng.choice(ELEV.size, 900, p=chances) for animal in "abc"}
    corner = complex(WEST + 15, NORTH - 15) - CENTRE
    fixes = [fixes_at(corner + 30 * (c % 70 - 1j * (c // 70)), a) for a, c in cells.items()]
    return bi.read_tracks(pd.concat(fixes), crs=UTM), land, cells


def test_it_is_a_logistic_regression_against_all_cells(scene):
    tracks, land, cells = scene
    table = bi.fit_rsa(tracks, land, "elev + cover")
    own = table[table["id"] == "b"]
    x = np.column_stack([np.ones(ELEV.size), ELEV.ravel() / 200 - 7.5, COVER.ravel() == 2])
    x, y = np.r_[x[cells["b"]], x], np.r_[np.ones(900), np.zeros(ELEV.size)]
    best = optimize.minimize(
        lambda b: -stats.bernoulli.logpmf(y, special.expit(x @ b)).sum(), [0, 0, 0], jac="3-point"
    )
    chance = special.expit(x @ best.x)
    errors = np.diag(np.linalg.inv(x.T * chance * (1 - chance) @ x)) ** 0.5
    assert own["mean"].to_numpy() == pytest.approx(best.x[1:] / [200, 1], rel=1e-5)
    assert own["sd"].to_numpy() == pytest.approx(errors[1:] / [200, 1], rel=1e-5)
    assert own["aic"].iloc[0] == pytest.approx(2 * best.fun + 6)
    slopes = table.query("level == 'animal' & term == 'elev'")["mean"]
    limits = stats.ttest_1samp(slopes, 0).confidence_interval()
    assert table.loc[0, ["lower", "upper"]].tolist() == pytest.approx(limits)


def test_heavy_cells_give_the_slopes_of_use_and_a_grid_of_cells_stands_for_all(scene, monkeypatch):
    tracks, land, _ = scene
    heavy = bi.fit_rsa(tracks, land, "elev + cover", weight=1000).query("level == 'animal'")
    assert ((heavy["mean"] - heavy["term"].map(SLOPES)).abs() < 3 * heavy["sd"]).all()
    whole = bi.fit_rsa(tracks, land, "cover")
    monkeypatch.setattr(rsa, "_MOST_CELLS", 1100)
    assert bi.fit_rsa(tracks, land, "cover")["aic"][1:].to_numpy() == pytest.approx(
        whole["aic"][1:], rel=0.01
    )


def test_positions_outside_the_area_are_counted(scene):
    tracks, land, cells = scene
    table = bi.fit_rsa(tracks, land, "elev", bounds=(WEST, NORTH - 1800, WEST + 1950, NORTH))
    assert table.attrs["dropped"] == {a: (own % 70 >= 65).sum() for a, own in cells.items()}


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("(elev || id)", "each animal alone"),
        ("elev:sl_", "no layer"),
        ("elev + I(elev / 2)", "collinear"),
    ],
)
def test_terms_that_an_rsa_cannot_have_are_refused(scene, formula, message):
    with pytest.raises(bi.BayesIssaError, match=message):
        bi.fit_rsa(*scene[:2], formula)
