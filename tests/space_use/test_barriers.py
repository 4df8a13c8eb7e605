"""No step crosses a barrier: against closed forms, and walkers that share no code."""

import json
from dataclasses import replace

import geopandas
import numpy as np
import pytest
import shapely
import xarray as xr
from scipy import integrate, stats

import bayes_issa as bi
from bayes_issa.space_use.master_equation.equation import MasterEquation
from bayes_issa.space_use.master_equation.lattice import thinned
from bayes_issa.space_use.master_equation.redistribution import Redistribution
from bayes_issa.space_use.walkers import ground
from tests.findings import finds
from tests.reference_walker import batches, releases
from tests.space_use.engine import problem
from tests.space_use.fits import made_up_fit, wandering_strata
from tests.space_use.scenes import (
    CELL,
    CRS,
    NORTH,
    SMALL_SCENE,
    WEST,
    distance,
    hills,
    landscape,
    write_raster,
)
from tests.space_use.test_against_walkers import DISCRETISATION, excess

pytestmark = SMALL_SCENE

FIELD = hills(lake=False)
WALK = bi.Process({"elev": 0.5}, step_length=bi.Gamma(2, 110), turning=bi.VonMises(1))
REFERENCE = np.exp(0.5 * FIELD), CELL, 2, 110, 1.0
ENGINES = "master-equation", "simulator"
# Places are metres east and south of the map's corner, as for the reference walker.
X, Y = np.meshgrid(np.arange(30) * CELL + 50, np.arange(18) * CELL + 50)


def on_map(x, y):
    return WEST + x, NORTH - y


def line(*places):
    return shapely.LineString([on_map(*place) for place in places])


def box(west, north, east, south):
    return shapely.box(*on_map(west, south), *on_map(east, north))


def fence_at(y):
    return 1230 + 0.4 * y, y


FENCE = line(fence_at(-100), fence_at(1900))
BEYOND = fence_at(Y)[0] + CELL < X
FROM_WEST = {"steps": 20, "start": box(1000, 700, 1300, 1000)}


def with_gap(width, permeability=0.0):
    """The fence as the package takes it, and as the reference walker does."""
    gaps = box(0, 830, 3000, 830 + width) if width else None
    parts = [(*fence_at(-100), *fence_at(830)), (*fence_at(830 + width), *fence_at(1900))]
    barrier = bi.Barrier(FENCE, permeability=permeability, gaps=gaps)
    return barrier, [(*part, permeability) for part in parts]


def released(fences):
    starts = np.random.default_rng(1).uniform((1000, 700), (1300, 1000), (64_000, 2))
    return releases(*REFERENCE, starts=starts, steps=20, seed=1, count=16, fences=fences)[0]


def mapped(land, engine=ENGINES[0], walk=WALK, **options):
    walkers = {"walker_steps": 800_000, "seed": 1} if engine == "simulator" else {}
    return walk.ud(land, engine=engine, **walkers, **options)["mean"].to_numpy()


def assert_alike_beyond(found, groups):
    """Within 3 sd of the noise of both sets of walkers, and 3% for the grid."""
    share = groups[:, BEYOND].sum(axis=1).mean()
    noise = np.sqrt(share * (1 / 64_000 + 1 / 40_000))
    assert found[BEYOND].sum() == pytest.approx(share, abs=3 * noise + 0.03 * share)


@pytest.fixture(scope="module")
def land(tmp_path_factory):
    return landscape(tmp_path_factory.mktemp("land"), elev=FIELD)


@pytest.fixture(scope="module")
def fit(land):
    return made_up_fit(wandering_strata(land, ["a", "b"]), "elev", mean={"elev": 0.5}, noise=0.05)


@pytest.mark.parametrize(("width", "permeability"), [(300, 0), (40, 0), (0, 0.1)])
def test_both_engines_pass_a_fence_as_the_reference_walkers_do(land, width, permeability):
    barrier, fences = with_gap(width, permeability)
    groups = released(fences)
    for engine in ENGINES:
        assert_alike_beyond(mapped(land, engine, barriers=barrier, **FROM_WEST), groups)
    assert excess(mapped(land, barriers=barrier, **FROM_WEST), groups) < DISCRETISATION


def test_the_steady_state_beside_a_fence_with_a_gap_is_the_reference_walkers(tmp_path):
    # A fence hardly changes the steady state, unless it hides better ground.
    land = landscape(tmp_path, elev=(field := 2.0 * (X > 1500)))
    fences = [(1500, -100, 1500, 700, 0), (1500, 1100, 1500, 1900, 0)]
    barrier = [line(fence[:2], fence[2:4]) for fence in fences]
    groups = batches(
        np.exp(0.5 * field), *REFERENCE[1:], steps=3_000_000, seed=1, count=16, fences=fences
    )
    found = mapped(land, barriers=barrier)
    assert excess(found, groups) < DISCRETISATION < excess(mapped(land), groups)
    shares = groups[:, X == 1550].sum(axis=1)
    expected = pytest.approx(shares.mean(), abs=3 * shares.std(ddof=1) / 4 + 0.02 * shares.mean())
    assert found[X == 1550].sum() == expected
    assert mapped(land, "simulator", barriers=barrier)[X == 1550].sum() == expected
    assert mapped(land)[X == 1550].sum() != expected


@pytest.mark.parametrize("permeability", [0.01, 0.5])
def test_one_step_crosses_a_long_line_by_its_closed_form(tmp_path, permeability):
    land = landscape(tmp_path, elev=np.zeros((41, 40)))
    road = bi.Barrier(line((2000, -9), (2000, 4200)), permeability=permeability)
    walk, lengths = bi.Process({}, step_length=bi.Gamma(4, 100)), stats.gamma(4, scale=100)
    use = mapped(land, walk=walk, barriers=road, steps=1, start=box(1700, 2000, 1800, 2100))

    def weighed(gap):
        over = integrate.quad(lambda r: lengths.pdf(r) * np.arccos(gap / r) / np.pi, gap, 3e3)[0]
        return permeability * over / (1 - over + permeability * over)

    expected = np.mean([weighed(gap) for gap in np.arange(205, 300, 10)])
    assert use[:, 20:].sum() == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("engine", ENGINES)
def test_nothing_passes_a_closed_barrier_however_thin(land, tmp_path, engine):
    # Cells of 20 m that touch only at their corners, and a line through the centres of cells.
    diagonal = write_raster(tmp_path / "thin.tif", np.eye(90, 150, 50), cell=20)
    for barrier, beyond in [
        (geopandas.GeoSeries([FENCE], crs=CRS).to_crs(4326), BEYOND),
        (FENCE.buffer(2), BEYOND),
        (line((900, -100), (2900, 1900)), X > Y + 1000),
        (diagonal, X > Y + 1000),
    ]:
        use = mapped(land, engine, barriers=barrier, cumulative=True, **FROM_WEST)
        assert (use[beyond] == 0).all()
        assert np.nansum(use) == pytest.approx(1)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_start_keeps_its_side_of_a_fence_that_parts_its_cell(land, engine):
    # The centre of the cell from 1200 to 1500 lies beyond the fence.
    options = {"barriers": line((1310, -100), (1310, 1900)), "resolution": 300, "steps": 9}
    for start in on_map(1305, 950), box(900, 600, 1310, 1200):
        assert (mapped(land, engine, start=start, **options)[:, 5:] == 0).all()


def test_closed_pieces_are_numbered_and_warned_of(land):
    pen = shapely.Point(on_map(500, 900)).buffer(300).exterior
    for barriers, count in ([FENCE, pen], 3), ([with_gap(10)[0], pen], 2):
        predictor, frame, *_ = problem(WALK.design, WALK.beta, land, barriers=barriers)
        assert len(np.unique(Redistribution(predictor, frame).pieces())) == count
    with finds("map-in-pieces"):
        WALK.ud(land, barriers=FENCE)


def test_paths_stay_in_their_pen_and_leave_it_only_by_its_gate(land, fit):
    pen, gate = box(900, 500, 1500, 1100).buffer(5).exterior, box(1400, 700, 1600, 760)
    for walk in WALK, fit:
        for barrier in pen, bi.Barrier(pen, gaps=gate):
            path = walk.simulate(
                land, start=on_map(1200, 800), steps=2000, paths=1, barriers=barrier, seed=1
            )
            xy = path[["x_", "y_"]].to_numpy()
            steps = shapely.linestrings(np.stack([xy[:-1], xy[1:]], axis=1))
            assert shapely.intersects(steps, pen).any() == (barrier is not pen)
            assert not shapely.intersects(steps, pen.difference(gate)).any()


def test_an_area_is_crossed_once_and_a_gap_leads_through_it(land, tmp_path):
    raster = write_raster(tmp_path / "wall.tif", X == 1550)
    sides = [(x, -100, x, 1900, 0.2**0.5) for x in (1500, 1600)]
    starts = np.random.default_rng(1).uniform((1000, 700), (1300, 1000), (64_000, 2))
    weights = np.where(X == 1550, np.nan, REFERENCE[0])
    options = {"starts": starts, "steps": 20, "seed": 1, "count": 16}
    groups = releases(weights, *REFERENCE[1:], fences=sides, **options)[0]
    for engine in ENGINES:
        found = mapped(land, engine, barriers=bi.Barrier(raster, permeability=0.2), **FROM_WEST)
        assert_alike_beyond(np.nan_to_num(found), groups)
    halves = [box(1500, -100, 1600, 800), box(1500, 1000, 1600, 1900)]
    opened = bi.Barrier(raster, gaps=box(1400, 800, 1700, 1000))
    found, expected = (mapped(land, barriers=one, **FROM_WEST) for one in (opened, halves))
    assert distance(found, expected) < 1e-3 < np.nansum(found[X > 1600])


def test_a_term_of_crossings_is_a_permeability_in_the_master_equation(land):
    road = bi.Features(geopandas.GeoSeries([FENCE], crs=CRS))
    roaded = bi.Landscape({**land, "road": land["elev"].distance_to(road)})
    kernel = {"step_length": bi.Gamma(2, 110), "turning": bi.VonMises(1)}
    terms = {"elev": 0.5, "crossings(road)": np.log(0.4), "crossings(road):night": np.log(0.25)}
    walk = bi.Process(terms, interval="1h", **kernel)
    ud = walk.ud(roaded, at={"night": 1}, **FROM_WEST)
    assert ud.attrs["engine"] == "master-equation"
    given = mapped(roaded, barriers=bi.Barrier(roaded["road"], permeability=0.1), **FROM_WEST)
    assert distance(ud["mean"], given) < 1e-6
    groups = released(with_gap(0, 0.1)[1])
    assert_alike_beyond(mapped(roaded, "simulator", walk, at={"night": 1}, **FROM_WEST), groups)


def test_the_step_has_its_transpose_and_its_flow_across_lines(land):
    predictor, frame, beta, cycle, motions = problem(
        WALK.design, WALK.beta, land, barriers=with_gap(150, 0.1)[0]
    )
    redistribution = Redistribution(predictor, frame)
    kernels = redistribution.kernels(headings := motions.headings(precise=True))
    equation = MasterEquation(redistribution.step(beta, cycle[0], motions[0], kernels)[0])
    state, values = np.random.default_rng(1).random((2, headings.count, *FIELD.shape))
    assert np.vdot(equation(state), values) == pytest.approx(
        np.vdot(state, equation.backward(values))
    )
    state *= X < 1600
    halves = [line((1600, -100), (1600, 900)), line((1600, 900), (1600, 1900))]
    flows = equation.flow(state, values, redistribution.gates(halves))
    assert flows.sum() == pytest.approx(np.vdot(equation(state), values * (X > 1600)), rel=1e-5)


def test_a_thinned_kernel_keeps_its_mass_and_mean():
    kernels = np.random.default_rng(1).random((2, 91, 75))
    for found, expected in zip(thinned(kernels), kernels, strict=True):
        moments = [
            [k.sum(), *(k * (np.indices(k.shape).T - np.array(k.shape) // 2).T).sum(axis=(1, 2))]
            for k in (found, expected)
        ]
        np.testing.assert_allclose(*moments)
        assert np.count_nonzero(found) < expected.size / 10


def test_a_scenario_keeps_or_changes_the_barriers_of_a_stored_map(fit, land, tmp_path):
    options = {"draws": 4, "prob": 0.5, "seed": 1, "progress": False, "resolution": 200}
    options |= {"bounds": box(0, 0, 3000, 1800).bounds, **FROM_WEST}
    road, lake = with_gap(100, 0.3)[0], box(400, 400, 700, 900)
    bi.write_netcdf(first := fit.ud(land, barriers=[road, lake], **options), tmp_path / "a.nc")
    again = fit.ud(land, like=tmp_path / "a.nc", progress=False)
    xr.testing.assert_allclose(again, first, rtol=1e-6, atol=0)
    fenced = fit.ud(land, like=first, barriers=replace(road, permeability=0, gaps=None))
    assert float(fenced["mean"][:, 11:].max()) == 0 < float(first["mean"][:, 11:].max())

    # As 0.1.0 stored a barrier, which steps passed over.
    recipe = json.loads(first["recipe"].attrs["json"])
    del recipe["walls"]
    first["recipe"].attrs["json"] = json.dumps(recipe)
    passable = fit.ud(land, barriers=bi.Barrier(lake, permeability=1), **options)
    assert distance(fit.ud(land, like=first, progress=False)["use"], passable["use"]) < 1e-6


@pytest.mark.parametrize(
    ("barriers", "message"),
    [
        (lambda: bi.Barrier(FENCE, permeability=20), "from 0"),
        (lambda: FENCE.centroid, "are points"),
        (lambda: line((-900, 0), (-900, 900)), "no line or area on the map"),
        (lambda: bi.Barrier(FENCE, gaps=box(0, 0, 100, 100)), "touches the edge of no barrier"),
        (lambda: bi.Barrier(FENCE, gaps=FENCE.centroid), "Buffer them"),
        (lambda: box(1110, 0, 1130, 1800), "within a barrier"),
    ],
)
def test_barriers_that_make_no_sense_are_refused(land, barriers, message):
    with pytest.raises(bi.BayesIssaError, match=message):
        WALK.ud(land, barriers=barriers(), steps=1, start=on_map(1120, 900))


def test_an_error_in_a_sweep_is_not_read_as_no_crossing(land, monkeypatch):
    def without_spans(sweeps, joined=ground._Sweeps.joined):
        whole = joined(sweeps)
        return whole._replace(spans=whole.spans[:0])

    monkeypatch.setattr(ground._Sweeps, "joined", without_spans)
    walk = {"start": on_map(900, 900), "steps": 5, "barriers": with_gap(0)[0], "seed": 1}
    with pytest.raises(ValueError, match="size"):
        WALK.simulate(land, **walk)
