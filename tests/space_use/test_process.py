import numpy as np
import pytest
from affine import Affine

import bayes_issa as bi
from bayes_issa.space_use.maps import cost
from tests.findings import finds
from tests.space_use.scenes import CELL, NORTH, WEST, distance, hills, landscape, write_raster

FIELD = hills()
LENGTHS = bi.Gamma(2, 250)


@pytest.fixture(scope="module")
def land(tmp_path_factory):
    cover = np.where(hills(seed=3, lake=False) > 0, 1, 2)
    classes = {"cover": {"open": [2], "forest": [1]}}
    return landscape(tmp_path_factory.mktemp("land"), elev=FIELD, cover=cover, classes=classes)


def ud(land, terms, interval=None, **options):
    return bi.Process(terms, step_length=LENGTHS, interval=interval).ud(land, **options)["mean"]


def test_the_map_is_on_the_finest_layers_grid(tmp_path):
    coarse = write_raster(tmp_path / "coarse.tif", np.ones((6, 10)), cell=300)
    land = bi.Landscape({"coarse": coarse, "elev": write_raster(tmp_path / "fine.tif", FIELD)})
    use = ud(land, {"elev": 0.5, "coarse": 1})
    assert use.dims == ("y", "x")
    np.testing.assert_array_equal(use.isnull(), np.isnan(FIELD))
    np.testing.assert_allclose(use["x"], WEST + 50 + 100 * np.arange(30))
    np.testing.assert_allclose(use["y"], NORTH - 50 - 100 * np.arange(18))
    assert float(use.sum()) == pytest.approx(1)


def test_feet_give_the_same_map_as_metres(tmp_path, land):
    feet = 100 / 0.3048006096
    transform = Affine(feet, 0, 984_250, 0, -feet, 200_000)
    other = landscape(tmp_path, elev=FIELD, transform=transform, crs="EPSG:2263")
    assert distance(ud(other, {"elev": 1}), ud(land, {"elev": 1})) < 1e-3


def test_steps_far_longer_than_the_map_give_use_in_proportion_to_weight(tmp_path):
    # Lengths of shape 2 are uniform over the plane, so that use is exactly the weight.
    land = landscape(tmp_path, elev=FIELD)
    use = bi.Process({"elev": 1}, step_length=bi.Gamma(2, 1e7)).ud(land)["mean"]
    assert distance(use, np.exp(FIELD) / np.nansum(np.exp(FIELD))) < 1e-3


def test_tiny_steps_give_the_diffusion_limit(tmp_path):
    # Use goes as w ** ((V + R) / (V / 2 + R / (1 - rho))), with V = E[l^2] and R = E[l]^2 rho.
    field = hills((8, 12), lake=False)
    walk = bi.Process({"elev": 0.5}, step_length=bi.Gamma(1, 0.5), turning=bi.VonMises(1.5))
    with finds("coarse-cells"):
        use = walk.ud(landscape(tmp_path, elev=field))["mean"]
    carried = 0.59613 / (1 - 0.59613)
    truth = np.exp(0.5 * field * (2 + 0.59613) / (1 + carried))
    assert distance(use, truth / truth.sum()) < 0.01


def test_coarse_cells_average_the_weights(tmp_path):
    # Both halves have the same mean covariate, but the right one has cosh(2) times the weight.
    checks = 2.0 * (-1) ** np.add.outer(np.arange(8), np.arange(16))
    checks[:, :8] = 0
    walk = bi.Process({"elev": 1}, step_length=bi.Gamma(2, 1e7))
    use = walk.ud(landscape(tmp_path, elev=checks), resolution=200)["mean"]
    assert use.shape == (4, 8)
    assert float(use[:, 4:].sum() / use[:, :4].sum()) == pytest.approx(np.cosh(2), rel=0.01)


def test_any_resolution_and_bounds_are_kept(land):
    use = ud(
        land, {"elev": 1}, resolution=150, bounds=(WEST + 300, NORTH - 900, WEST + 1500, NORTH)
    )
    np.testing.assert_allclose(use["x"], WEST + 375 + 150 * np.arange(8))
    np.testing.assert_allclose(use["y"], NORTH - 75 - 150 * np.arange(6))


def test_a_map_too_large_to_solve_is_solved_on_blocks_and_keeps_its_detail(tmp_path, monkeypatch):
    field = hills((45, 62), smooth=6) + np.random.default_rng(1).normal(0, 0.7, (45, 62))
    land = landscape(tmp_path, elev=field, cell=30)
    walk = bi.Process({"elev": 0.7}, step_length=bi.Gamma(0.8, 400), turning=bi.VonMises(0.7))
    full = walk.ud(land)
    monkeypatch.setattr(cost, "_MOST_WHOLE_BYTES", 1)
    blocks = walk.ud(land)
    assert "solved on cells of 60 m" in blocks.attrs["description"]
    assert distance(blocks["mean"], full["mean"]) < 0.01


@pytest.mark.parametrize(
    ("at", "slope"),
    [
        ({"night": 1}, 0.5),
        ({"night": 0}, -1.5),
        ("2021-06-01 23:00", 0.5),
        ("2021-06-01 12:00", -1.5),
    ],
)
def test_at_holds_the_time(land, at, slope):
    use = ud(land, {"cover[forest]": -1.5, "cover[forest]:night": 2}, at=at)
    assert distance(use, ud(land, {"cover[forest]": slope})) < 1e-9


def test_at_gives_traits(land):
    use = ud(land, {"elev:sex[m]": 1, "elev:age": 0.1}, at={"sex": "m", "age": 3})
    assert distance(use, ud(land, {"elev": 1.3})) < 1e-9


def test_the_polar_day_has_no_night(tmp_path):
    land = landscape(tmp_path, elev=FIELD, transform=Affine(100, 0, WEST, 0, -100, 8_800_000))
    use = ud(land, {"elev": 1, "elev:night": -3}, "2h", day="2020-06-21")
    assert distance(use, ud(land, {"elev": 1})) < 1e-9


def test_selection_that_depends_on_the_class_at_the_start(tmp_path):
    # Steps cover the map evenly, so the class is a two-state chain: 0 to 1 by 1/2, 1 to 1 by 3/4.
    half = np.repeat([[0.0, 1.0]], 4, axis=1).repeat(6, axis=0)
    walk = bi.Process({"half:I(half_start > 0)": np.log(3)}, step_length=bi.Gamma(2, 1e7))
    use = walk.ud(landscape(tmp_path, half=half))["mean"]
    assert float(use[:, 4:].sum()) == pytest.approx(2 / 3, abs=0.005)


def test_pieces_draw_a_warning(tmp_path):
    field = hills(lake=False)
    field[:, 8:22] = np.nan
    with finds("map-in-pieces"):
        bi.Process({"elev": 0.2}, step_length=bi.Gamma(4, 40)).ud(landscape(tmp_path, elev=field))


def test_cells_that_vary_on_the_ground_draw_a_warning(tmp_path):
    land = landscape(tmp_path, elev=FIELD, transform=Affine(1, 0, 0, 0, -1, 70), crs="EPSG:4326")
    with finds("distorted-cells"):
        bi.Process({}, step_length=bi.Gamma(2, 2e5)).ud(land)


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ({"elve": 1}, {}, "no layer 'elve'. Did you mean 'elev'"),
        ({"cover[forrest]": 1}, {}, "no class 'forrest'. Did you mean 'forest'"),
        ({"elev[high]": 1}, {}, "has no classes"),
        ({"cover": 1}, {}, "used as a number"),
        ({"log(elev)": 1}, {}, "'log\\(elev\\)' is not finite"),
        ({"elev": np.nan}, {}, "finite number"),
        (
            {"I(abs(elev - elev_start))": 1},
            {"engine": "master-equation"},
            "mixes a layer with another place",
        ),
        ({"elev:elev_start": 1}, {"engine": "master-equation"}, "only through classes"),
        ({"sl_:elev_start": 0.01}, {}, "improper"),
        ({"log_sl_:night": -2}, {"interval": "2h"}, "improper"),
        ({"elev:night": 1}, {}, "need the duration of a step"),
        ({"elev:night": 1}, {"interval": 2}, "has no unit"),
        ({"elev:night": 1}, {"at": {"nite": 1}}, "at= gives 'nite'"),
        ({"elev:night": 1}, {"at": {"night": 2}}, "between 0 and 1"),
        ({"elev:night": 1}, {"at": "night"}, "not a date and time"),
        ({"elev:night": 1}, {"at": "03:00"}, "not a date and time"),
        ({}, {"bounds": (0, 0, 1, 1)}, "lie off the finest layer"),
        ({}, {"bounds": (1, 1, 0, 0)}, "hold no area"),
        ({}, {"bounds": (1, 1)}, "four numbers"),
        ({}, {"bounds": (WEST + 1250, NORTH - 900, WEST + 1500, NORTH - 600)}, "No cell"),
        ({}, {"resolution": -1}, "greater than 0"),
        ({}, {"resolution": 1e6}, "larger than the whole map"),
        ({}, {"resolution": 0.001}, "too many to hold"),
    ],
)
def test_bad_input_is_refused_with_the_reason(land, terms, options, message):
    with pytest.raises(bi.BayesIssaError, match=message):
        ud(land, terms, **options)


def test_a_thin_rim_of_no_data_gives_the_map_within_it_and_no_warning(tmp_path):
    inner = hills((38, 38), lake=False)
    walk = bi.Process({"elev": 0.3}, step_length=bi.Gamma(2, 1.3 * CELL))
    rimmed = walk.ud(landscape(tmp_path, elev=np.pad(inner, 1, constant_values=np.nan)))["mean"]
    plain = walk.ud(landscape(tmp_path, elev=inner))["mean"]
    assert distance(rimmed.to_numpy()[1:-1, 1:-1], plain.to_numpy()) < 0.002
