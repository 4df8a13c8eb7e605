import subprocess
import sys

import numpy as np
import pytest
from scipy import optimize, special
from scipy.spatial.distance import cdist

import bayes_issa as bi
from bayes_issa.space_use.products import divergence
from bayes_issa.space_use.products.regridding import common_grid, overlaps
from tests.findings import finds
from tests.space_use.made_maps import as_map, degrees, gaussian, rough, square, summary

PARTS = ["mean", "sd", "lower", "upper"]


def measured(*arguments, **options):
    return bi.ud_distance(*arguments, **options).set_index("measure")


def shifted_gaussians(sd, shift, area):
    radius = sd * np.sqrt(-2 * np.log(0.05))
    lens = 2 * radius**2 * np.arccos(shift / 2 / radius)
    lens -= shift / 2 * np.sqrt(4 * radius**2 - shift**2)
    kld, null = shift**2 / (2 * sd**2), np.log(area / (2 * np.pi * np.e * sd**2))
    return {
        "kld": kld,
        "g_kld": np.exp(-kld / null),
        "bhattacharyya": np.exp(-kld / 4),
        "intersection": 2 * special.ndtr(-shift / 2 / sd),
        "udoi": lens * np.exp(-kld / 2) / (4 * np.pi * sd**2),
        "total_variation": 1 - 2 * special.ndtr(-shift / 2 / sd),
        "emd": shift,
    }


@pytest.mark.parametrize(
    ("other", "tolerance"),
    [(square(), 3e-3), (square(70, 190, shift=13), 5e-3), (degrees(), 5e-3), (degrees(True), 5e-3)],
)
def test_shifted_gaussians_have_their_closed_forms_on_any_two_grids(other, tolerance):
    truth = as_map(square(), gaussian(square(), 1000))
    found = measured(truth, as_map(other, gaussian(other, 1000, east=600, north=800)))
    for name, value in shifted_gaussians(1000, 1000, 12_000**2).items():
        assert found["estimate"][name] == pytest.approx(value, rel=tolerance), name
    assert found[PARTS[1:]].isna().all(axis=None)


def test_kld_takes_the_truth_first():
    narrow, wide = (as_map(square(), gaussian(square(), sd)) for sd in (500, 1000))
    assert measured(narrow, wide, "kld")["estimate"].item() == pytest.approx(np.log(4) - 0.75)
    assert measured(wide, narrow, "kld")["estimate"].item() == pytest.approx(3 - np.log(4), 1e-5)


def test_the_bare_formulas_take_any_layout():
    truth, uniform = np.array([0.5, 0.25, 0.25, 0]), np.full(4, 0.25)
    assert divergence.kld(truth, uniform) == pytest.approx(np.log(2) / 2)
    assert divergence.kld(uniform, truth) == np.inf
    assert divergence.g_kld(truth, uniform) == pytest.approx(np.exp(-1))
    assert divergence.g_kld(truth, truth) == 1
    assert np.isnan(divergence.g_kld(uniform, truth))


def test_earth_movers_distance_is_exact_on_small_maps_and_within_its_bound_on_blocks():
    grid = square(side=9)
    first, second = np.nan_to_num(rough(grid, 2))
    points, ones = np.reshape(grid.centres(), (2, -1)).T, np.ones(81)
    margins = np.vstack([np.kron(np.eye(81), ones), np.kron(ones, np.eye(81))])
    exact = optimize.linprog(
        cdist(points, points).ravel(), A_eq=margins, b_eq=np.append(first, second)
    ).fun
    maps = as_map(grid, first), as_map(grid, second)
    whole, joined = (measured(*maps, "emd", blocks=blocks).iloc[0] for blocks in (81, 9))
    assert (whole["estimate"], whole["error"]) == pytest.approx((exact, 0), rel=1e-6, abs=1e-6)
    assert 1e-3 < abs(joined["estimate"] - exact) <= joined["error"]


def test_regridding_keeps_all_use_and_is_exact_in_one_crs():
    fine, coarse = square(30, 20, shift=7), square(100, 4)
    target = common_grid(fine, coarse)
    assert target.shape == (7, 7)
    edges = [
        grid.transform.c + grid.transform.a * np.arange(grid.shape[1] + 1)
        for grid in (fine, target)
    ]
    shared = np.minimum.outer(edges[1][1:], edges[0][1:]) - np.maximum.outer(
        edges[1][:-1], edges[0][:-1]
    )
    across = shared.clip(0) / 30
    np.testing.assert_allclose(
        overlaps(fine, target).toarray(), np.kron(across[::-1, ::-1], across), atol=1e-6
    )
    turned = overlaps(degrees(), common_grid(degrees(), square()))
    np.testing.assert_allclose(turned.sum(axis=0), 1)


def test_draws_are_compared_in_pairs_or_with_the_other_map():
    grid = square(side=10)
    first, second = rough(grid), rough(grid, seed=1)
    one, other = as_map(grid, first), as_map(grid, second)

    def found(*maps):
        return measured(*maps, "total_variation")[PARTS].iloc[0]

    def expected(model):
        return summary(np.nansum(np.abs(first - model), axis=(1, 2)) / 2)

    np.testing.assert_allclose(found(one, other), expected(second), rtol=1e-5)
    np.testing.assert_allclose(found(other["mean"], one), expected(second.mean(axis=0)), rtol=1e-5)
    assert found(one, one)["upper"] == 0
    apart = expected(np.roll(first, 1, axis=0))[0]
    assert found(one, one.assign_attrs(draws_id="b"))["mean"] == pytest.approx(apart, rel=0.1)


def test_use_off_the_other_map_counts_unless_only_shared_cells_are_asked_for():
    wide, part = as_map(square(100, 20), np.ones((39, 20, 20))), square(30, 35, shift=11)
    part = as_map(part, np.ones(part.shape))
    with finds("infinite-kld"):
        found = measured(wide, part, ["kld", "total_variation"])
    assert list(found.loc["kld", ["estimate", "mean", "lower", "upper"]]) == [np.inf] * 4
    along = np.array([14, *[100] * 10, 36]) / 1050  # the small map's share in each column
    shared = np.minimum(np.outer(along, along), 1 / 400).sum()
    assert found["estimate"]["total_variation"] == pytest.approx(1 - shared)
    assert measured(wide, part, "kld", cells="both")["estimate"].item() < 1e-9


def test_raster_files_and_variables_are_maps(tmp_path):
    ud = as_map(square(side=10), rough(square(side=10)))
    bi.write_geotiff(ud, tmp_path / "ud.tif")
    bi.write_geotiff((1000 * ud["mean"]).rename("density"), tmp_path / "other.tif")
    for other in tmp_path / "other.tif", ud["mean"][::-1].T, bi.Layer(tmp_path / "ud.tif", band=1):
        assert measured(tmp_path / "ud.tif", other, "total_variation")["estimate"].item() < 1e-7


def test_refusals():
    ud = as_map(square(side=10), np.ones((10, 10)))
    with pytest.raises(bi.BayesIssaError, match="Did you mean 'kld'"):
        bi.ud_distance(ud, ud, "KL")
    with pytest.raises(bi.BayesIssaError, match="No cell has data in both"):
        bi.ud_distance(ud, ud.assign_coords(x=ud["x"] + 5000), cells="both")
    with pytest.raises(bi.BayesIssaError, match="too far apart"):
        bi.ud_distance(ud, ud.assign_coords(x=ud["x"] + 1e6, y=ud["y"] + 1e6))


def test_the_transport_solver_does_not_load_jax():
    code = (
        "import sys; from bayes_issa.space_use.products.divergence import _transport; "
        "_transport(); sys.exit('jax' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
