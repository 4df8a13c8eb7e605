"""Bias, the previous step and neighbours, against plain loops."""

import numpy as np
import pandas as pd
import pytest

import bayes_issa as bi
from bayes_issa.model.design.builder import build_design
from tests.design.herd import CENTRE, fixes_at, reasons, steps_of, values_of, walk
from tests.findings import finds
from tests.habitat.rasters import UTM, bearing_and_metres, lonlat

DEN = CENTRE + 300 - 200j
DEN_LON, DEN_LAT = lonlat(DEN.real, DEN.imag, UTM)


def ends(strata):
    rows = strata.to_frame()
    return rows, (rows.x1_ + 1j * rows.y1_).to_numpy(), (rows.x2_ + 1j * rows.y2_).to_numpy()


def as_lonlat_table(strata):
    table = strata.to_frame()
    for x, y in ("x1_", "y1_"), ("x2_", "y2_"):
        table[x], table[y] = lonlat(table[x], table[y], UTM)
    return bi.read_strata(table, crs=4326)


def test_a_bearing_is_from_true_north():
    far_east = walk("a", 30).assign(x_=lambda f: f.x_ + 250_000, y_=lambda f: f.y_ + 2e6)
    strata = bi.make_strata(steps_of(far_east), controls=3, seed=1)
    _, start, end = ends(strata)
    bearing, _ = bearing_and_metres(*(lonlat(p.real, p.imag, UTM) for p in (start, end)))
    expected = np.cos(bearing - np.radians(60))
    assert values_of(strata, "cos_bearing(60)") == pytest.approx(expected, abs=1e-4)
    assert np.abs(np.cos(np.angle(end - start) - np.radians(30)) - expected).max() > 0.05


@pytest.mark.parametrize("point", [f"{DEN.real}, {DEN.imag}", f"lat={DEN_LAT}, lon={DEN_LON}"])
def test_terms_of_a_point(strata, point):
    _, start, end = ends(strata)
    expected = {
        "cos_towards": np.cos(np.angle((end - start) / (DEN - start))),
        "distance_to": abs(end - DEN),
        "start_distance_to": abs(start - DEN),
    }
    for source in [strata, as_lonlat_table(strata)][: 1 + ("lon" in point)]:
        for name, values in expected.items():
            assert values_of(source, f"{name}({point})") == pytest.approx(values, abs=1e-5)


def test_the_centre_is_each_animals_mean_whatever_is_filtered(strata):
    rows, start, end = ends(strata)
    centre = pd.Series(start).groupby(rows.id).transform("mean").to_numpy()
    for source in strata, bi.read_strata(rows), as_lonlat_table(strata):
        assert values_of(source, "dist_centre_") == pytest.approx(abs(end - centre))
        assert values_of(source, "dist_centre_start") == pytest.approx(abs(start - centre))
        towards = np.cos(np.angle((end - start) / (centre - start)))
        assert values_of(source, "cos_centre_") == pytest.approx(towards, abs=1e-6)
    late = strata.filter("hour > 12")
    assert values_of(late, "dist_centre_") == pytest.approx(
        abs(end - centre)[rows.t1_.dt.hour > 12]
    )


def test_given_centres_are_used_and_remembered(strata):
    dens = pd.DataFrame({"animal": ["a", "b"], "centre_lon": DEN_LON, "centre_lat": DEN_LAT})
    values_of(strata, "dist_centre_")
    given = strata.join(dens, id="animal")
    assert values_of(given, "dist_centre_") == pytest.approx(abs(ends(strata)[2] - DEN), abs=1e-5)
    centre = bi.Model(given, "dist_centre_").inference.design.variables[0]
    assert centre.point(4326, "b") == pytest.approx((DEN_LON, DEN_LAT))
    x, y = lonlat(np.array([DEN.real + 300]), np.array([DEN.imag + 400]), UTM)
    assert centre.distances(x, y, 4326, "a") == pytest.approx([500])

    with finds("join-unmatched"), finds("many-steps-left-out", animals="'b' (100%)"):
        model = bi.Model(strata.join(dens[:1], id="animal"), "dist_centre_")
    assert reasons(model.inference.strata)["'dist_centre_' is missing or infinite"] == 99


def test_a_table_without_times_is_asked_for_them_or_for_centres(strata):
    table = strata.to_frame().drop(columns=["t1_", "t2_"])
    with pytest.raises(bi.BayesIssaError, match=r"Add 't1_'.*'centre_x', 'centre_y'") as refusal:
        bi.Model(bi.read_strata(table), "dist_centre_")
    assert "as a column" not in str(refusal.value)
    given = bi.read_strata(table.assign(centre_x=DEN.real, centre_y=DEN.imag)).table
    design, _ = build_design("dist_centre_", given, None)
    assert design.variables[0].values(given) == pytest.approx(abs(ends(strata)[2] - DEN))


def test_an_improper_kernel_from_the_previous_length_is_counted():
    lengths = np.exp(np.cumsum(np.random.default_rng(1).normal(0, 0.3, 60))) * 50
    steps = steps_of(fixes_at(np.cumsum(lengths * np.exp(1j * np.arange(60) ** 2))))
    model = bi.Model(bi.make_strata(steps, controls=5, seed=1), "sl_:sl_prev_")
    with finds("improper-interaction"):
        model.fit(method="ml", seed=1)


def test_a_centre_that_moves_is_fitted_but_has_no_place(strata):
    moving = strata.assign(centre_x=f"{DEN.real} + 100 * night", centre_y=DEN.imag)
    centre = DEN + 100 * values_of(strata, "night")
    assert values_of(moving, "dist_centre_") == pytest.approx(abs(ends(strata)[2] - centre))
    with pytest.raises(bi.BayesIssaError, match="one fixed centre"):
        bi.Model(moving, "dist_centre_").inference.design.variables[0].point(UTM, "a")


def test_a_used_step_without_a_heading_says_nothing_of_bias():
    steps = steps_of(fixes_at([0, 40, 40, 90 + 50j, 200j, 260j, 100]))
    strata = bi.make_strata(steps, controls=2, min_length=1, seed=1)
    cosines = values_of(strata, "cos_bearing(10)")
    assert (cosines[:3] == 0).all()
    assert (cosines[3:] != 0).all()
    assert values_of(strata, "log_sl_prev_")[::3][:3] == pytest.approx(np.log([40, 1, 50 * 2**0.5]))


def test_the_previous_length_outlasts_filters_and_comes_from_a_tables_times():
    steps = steps_of(walk("a", 30), walk("b", 30))
    table = steps.to_frame()
    table["before"] = table.groupby("id").sl_.shift()
    strata = bi.make_strata(steps.filter("hour != 5"), controls=2, seed=1)
    rows = strata.to_frame().merge(table[["id", "t1_", "before"]], how="left")
    assert values_of(strata, "sl_prev_") == pytest.approx(rows.before)
    imported = bi.read_strata(rows.drop(columns="sl_prev_")).filter("hour != 9")
    rows = imported.to_frame()
    # The table has neither an animal's first step nor those that were filtered out before.
    lost = (rows.t1_.dt.hour == 6) | (rows.t1_ == rows.t1_.min())
    expected = np.log(rows.before.mask(lost))
    assert values_of(imported, "log_sl_prev_") == pytest.approx(expected, nan_ok=True)


@pytest.mark.parametrize(("gap", "minutes"), [("", 60), ("('15min')", 15), ("('3min')", 3)])
def test_neighbours_are_where_their_fixes_put_them_at_the_start(gap, minutes):
    rng = np.random.default_rng(3)
    others = [walk(name, 25) for name in "bc"]
    for other in others:  # too irregular to give many steps of their own
        other["t_"] = other.t_[0] + pd.to_timedelta(np.sort(rng.uniform(2, 30, 26)), "h")
    fixes = pd.concat([walk("a", 40), *others])
    steps = steps_of(fixes).filter("id == 'a'")
    strata = bi.make_strata(steps, controls=2, seed=1)
    rows, start, end = ends(strata)

    def nearest(point, time):
        distances = []
        for other in others:
            lag = (other.t_ - time).dt.total_seconds() / 60
            if len(lag := lag[lag.between(-minutes, min(minutes, 6))]):
                fix = other.loc[lag.abs().idxmin()]
                distances.append(abs(complex(fix.x_, fix.y_) - point))
        return min(distances, default=np.nan)

    for name, points in (f"dist_neighbour{gap or '_'}", end), (f"dist_neighbour_start{gap}", start):
        expected = list(map(nearest, points, rows.t1_))
        assert values_of(strata, name) == pytest.approx(expected, nan_ok=True)
    assert 0 < np.isnan(expected).mean() < 1


def test_steps_without_a_neighbour_are_counted_and_tables_know_their_animals():
    strata = bi.make_strata(steps_of(walk("a", 60), walk("b", 55)), controls=3, seed=1)
    model = bi.Model(strata, "dist_neighbour_")
    assert reasons(model.inference.strata)["'dist_neighbour_' is missing or infinite"] == 3
    ours, theirs = (
        values_of(source.filter("id == 'a'"), "dist_neighbour_")
        for source in (strata, bi.read_strata(strata.to_frame()))
    )
    assert theirs == pytest.approx(ours, nan_ok=True)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("log_sl_prev_", "such as 'log_sl_:log_sl_prev_'"),
        ("dist_centre_start", "same for all steps of a stratum"),
        ("dist_neighbour_start", "same for all steps of a stratum"),
        ("dist_center_", "Did you mean 'dist_centre_'"),
        (f"distance_to({DEN_LON}, {DEN_LAT})", r"write \(lon=..., lat=...\)"),
        ("distance_to(lon=15, lat=95)", "needs a point"),
        ("distance_to(5, lat=45)", "needs a point"),
        ("distance_to(elev)", "needs a point"),
        ("cos_bearing('north')", "degrees clockwise"),
        ("cos_bearing(0) + cos_bearing(180)", "collinear"),
        ("dist_neighbour(2)", "largest age"),
        ("dist_neighbour('2')", "has no unit"),
    ],
)
def test_senseless_terms_are_refused(strata, formula, message):
    with pytest.raises(bi.BayesIssaError, match=message):
        bi.Model(strata, formula)


def test_terms_that_lack_their_data_are_refused(strata, land):
    table = strata.to_frame()
    alone = bi.make_strata(steps_of(walk()), controls=2, seed=1)
    later = walk("b").assign(t_=lambda f: f.t_ + pd.Timedelta(days=30))
    apart = bi.make_strata(steps_of(walk(), later), controls=2, seed=1)
    for source, term, message in [
        (alone, "dist_neighbour_", "fixes of other animals"),
        (apart, "dist_neighbour_", "no step starts within 1h"),
        (strata.assign(centre_x=DEN.real), "cos_centre_", "Give one pair"),
        (strata.assign(centre_x=DEN_LON, centre_y=DEN_LAT), "cos_centre_", "'centre_lon'"),
        (bi.read_strata(table), "cos_bearing(0)", "Give read_strata crs="),
        (bi.read_strata(table.drop(columns="x2_")), "dist_centre_", "lacks 'x2_'"),
        (bi.read_strata(table.drop(columns=["sl_prev_", "t2_"])), "sl_:sl_prev_", "lacks 't2_'"),
    ]:
        with pytest.raises(bi.BayesIssaError, match=message):
            bi.Model(source, term)
    with pytest.raises(bi.BayesIssaError, match="not swapped"):
        values_of(strata, f"distance_to(lon={DEN_LAT}, lat={DEN_LON})")
    with pytest.raises(bi.BayesIssaError, match="cannot be named 'dist_centre_'"):
        bi.make_strata(steps_of(walk()), {"dist_centre_": land["elev"]})
    with pytest.raises(bi.BayesIssaError, match=r"as in 'distance_to\(lon="):
        bi.Process({"dist_centre_": -0.01}, step_length=bi.Gamma(2, 50))
