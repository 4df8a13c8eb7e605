"""Terms of the sun and the season, and functional responses."""

import astral
import astral.sun
import numpy as np
import pandas as pd
import pyproj
import pytest

import bayes_issa as bi
from bayes_issa.space_use.scene.frame import make_frame
from bayes_issa.space_use.scene.schedule import make_schedule
from tests.design.herd import CENTRE, fixes_at, log_likelihood
from tests.habitat.rasters import NORTH, UTM, WEST, write_raster

TO_DEGREES = pyproj.Transformer.from_crs(UTM, 4326, always_xy=True)
OBSERVER = astral.Observer(*TO_DEGREES.transform(CENTRE.real, CENTRE.imag)[::-1])
QUICK = {"resolution": 250, "draws": 4, "prob": 0.5, "seed": 1, "progress": False}


def sundial(observer, time):
    noon = astral.sun.noon(observer, time.date())
    return (12 + (time - noon) / pd.Timedelta(hours=1)) % 24


def height(observer, time):
    return astral.sun.elevation(observer, time.to_pydatetime(), with_refraction=False)


def walker(terms, interval="2h"):
    return bi.Process(terms, step_length=bi.Gamma(2, 100), interval=interval)


@pytest.mark.parametrize(("lon", "lat"), [(-115.5, 51.7), (179.9, -40), (15, 78)])
def test_the_names_of_the_sun_agree_with_astral(lon, lat):
    times = pd.date_range("2023-12-20", periods=300, freq="31h", tz="UTC")
    fixes = pd.DataFrame({"time": times, "lon": lon, "lat": lat + np.arange(300) % 2 * 1e-4})
    steps = bi.make_steps(bi.read_tracks(fixes), "31h")
    rows = steps.assign(h="solar_hour", e="sun_elevation", d="day_of_year").to_frame()
    observer = astral.Observer(lat, lon)
    hours = rows.h - [sundial(observer, time) for time in rows.t1_]
    assert np.abs((hours + 12) % 24 - 12).max() < 1 / 60
    assert np.abs(rows.e - [height(observer, time) for time in rows.t1_]).max() < 0.05
    assert rows.d.tolist() == [int(time.strftime("%j")) for time in rows.t1_]


def test_harmonics_are_the_terms_that_their_labels_say(strata):
    model = bi.Model(strata, "elev + elev:harmonics(hour, 2) + (elev || id)")
    waves = [f"elev:{wave}({k}*pi*hour/24)" for k in (2, 4) for wave in ("sin", "cos")]
    assert model.terms[-4:] == waves
    assert bi.Model(strata, " + ".join(["elev", *waves])).terms == model.terms


def test_availability_is_the_mean_over_each_animals_controls(strata):
    rows = strata.to_frame().assign(bog=lambda f: f.cover == "bog")
    means = rows[~rows.case_].groupby("id")[["elev", "bog"]].mean().loc[rows.id]
    terms = {"elev:availability(elev)": 1e-6, "elev:availability(cover=='bog')": 0.004}
    model = bi.Model(strata, " + ".join(terms), step_length=None, turning=None)
    predictor = rows.elev * (means.to_numpy() @ list(terms.values()))
    assert model.log_likelihood(terms) == pytest.approx(log_likelihood(predictor, rows), rel=1e-5)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("elev:harmonics(temp, 2)", "needs one of 'hour'"),
        ("elev:harmonics(hour, 0)", "from 1 to 12"),
        ("elev:I(2 * harmonics(hour))", "several terms"),
        ("elev * harmonics(solar_hour)", "same for all steps"),
        ("elev * availability(elev)", "same for all steps"),
        ("elev:availability(cover)", "Name the one whose share"),
        ("elev:availability(sl_)", "only layers at the step's end"),
        ("elev:availability(elv)", "Did you mean 'elev'"),
        ("elev:availability(cover == 'bogs')", "Did you mean 'bog'"),
    ],
)
def test_terms_that_make_no_sense_are_refused(strata, formula, message):
    with pytest.raises(bi.BayesIssaError, match=message):
        bi.Model(strata, formula)


def test_known_coefficients_are_recovered_saved_and_mapped(tmp_path):
    # Forest grows commoner to the east, and each animal keeps to its own part of the map.
    rng, animals, count = np.random.default_rng(1), 12, 700
    shares = np.linspace(0.1, 0.9, animals)
    cells = (rng.random((1200, 1200)) < shares.repeat(100)).astype(np.uint8)
    land = bi.Landscape({"forest": write_raster(tmp_path / "forest.tif", cells, size=100)})
    times = pd.date_range("2024-01-01", periods=count + 1, freq="13h", tz="UTC")
    place = WEST + 5000 + 10_000 * np.arange(animals) + 1j * (NORTH - 10_000)
    observers = [astral.Observer(*TO_DEGREES.transform(z.real, z.imag)[::-1]) for z in place]
    places = [place]
    for time in times[:-1]:
        hour, sun = np.array([(sundial(o, time), height(o, time)) for o in observers]).T
        season = np.sin(2 * np.pi * time.day_of_year / 365.25)
        slope = 1.5 - 2 * shares + 0.7 * np.cos(np.pi * hour / 12) + 0.5 * season
        lengths = rng.gamma(2 + 0.01 * sun[:, None], 30, (animals, 300))
        ends = places[-1][:, None] + lengths * np.exp(2j * np.pi * rng.random(lengths.shape))
        forest = cells[
            ((NORTH - ends.imag) // 100).astype(int), (ends.real - WEST).astype(int) // 100
        ]
        best = (slope[:, None] * forest + rng.gumbel(size=ends.shape)).argmax(axis=1)
        places.append(ends[np.arange(animals), best])
    tracks = [
        fixes_at(path - CENTRE, f"a{i:02}").assign(t_=times)
        for i, path in enumerate(np.transpose(places))
    ]
    steps = bi.make_steps(bi.read_tracks(pd.concat(tracks), crs=UTM), "13h")
    formula = (
        "forest + forest:(availability(forest) + harmonics(solar_hour) + harmonics(day_of_year))"
        " + log_sl_:sun_elevation + (forest || id)"
    )
    model = bi.Model(bi.make_strata(steps, land, controls=10, seed=1), formula)
    fit = model.fit(method="laplace", seed=1, progress=False)
    found = fit.summary().query("level == 'population'").set_index("term")
    for term, truth, sd in [
        ("forest:availability(forest)", -2, 0.5),
        ("forest:cos(2*pi*solar_hour/24)", 0.7, 0.1),
        ("forest:sin(2*pi*solar_hour/24)", 0, 0.1),
        ("forest:sin(2*pi*day_of_year/365.25)", 0.5, 0.1),
        ("log_sl_:sun_elevation", 0.01, 0.001),
    ]:
        assert abs(found.loc[term, "mean"] - truth) < 3 * found.loc[term, "sd"] < 3 * sd, term

    fit.save(tmp_path / "fit.nc")
    loaded, bounds = (
        bi.load_fit(tmp_path / "fit.nc"),
        (WEST + 6e4, NORTH - 1500, WEST + 61_500, NORTH),
    )
    options = QUICK | {"bounds": bounds, "resolution": 100}
    assert loaded.ud(land, **options).equals(fit.ud(land, **options))

    beyond = loaded.ud(land, at={"availability(forest)": 1}, **options).attrs["description"]
    assert "The map extrapolates: availability(forest) is 1," in beyond

    def use_of_forest(share):
        at = {"availability( forest )": share}
        use = loaded.ud(land, level="typical", at=at, **options)["mean"]
        return float((use * cells[:15, 600:615]).sum())

    assert use_of_forest(0.1) > use_of_forest(0.9) + 0.2


def test_a_map_follows_the_sun_through_one_day(land):
    grid = make_frame(land).points
    terms = dict.fromkeys(["elev:solar_hour", "elev:sun_elevation", "elev:day_of_year"], 1e-6)
    design = walker(terms, "5h").design
    for at, day, midnight in [
        (None, "2024-12-30", "2024-12-30"),
        ({"day_of_year": 173}, "2024-01-05", "2024-06-21"),
    ]:
        moments = pd.DataFrame(make_schedule(design, at, day, grid).moments)
        times = pd.Timestamp(midnight, tz="UTC") + pd.to_timedelta(np.arange(24) * 5 % 24, "h")
        assert set(moments.day_of_year) == {times[0].day_of_year}
        assert np.allclose(moments.solar_hour, [sundial(OBSERVER, t) for t in times], atol=0.02)
        assert np.allclose(moments.sun_elevation, [height(OBSERVER, t) for t in times], atol=0.05)
    (held,) = make_schedule(design, "2024-06-21 15:00", None, grid).moments
    assert held["solar_hour"] == pytest.approx(
        sundial(OBSERVER, pd.Timestamp("2024-06-21 15:00Z")), abs=0.02
    )
    with pytest.raises(bi.BayesIssaError, match="lets 'sun_elevation' run on"):
        make_schedule(design, {"solar_hour": 3}, "2024-06-21", grid)
    with pytest.raises(bi.BayesIssaError, match="between 1 and 366"):
        make_schedule(design, {"day_of_year": 0}, "2024-06-21", grid)


def test_simulated_paths_follow_the_sun_and_the_season(land):
    terms = {
        "cover[open]:cos(2*pi*solar_hour/24)": 1.0,
        "cover[bog]:sun_elevation": 0.02,
        "cover[bog]:cos(2*pi*day_of_year/365.25)": -0.8,
    }
    start = (CENTRE.real, CENTRE.imag)
    paths = walker(terms, "31h").simulate(land, start=start, steps=280, paths=25, seed=1)
    assert paths.attrs["approximate_steps"] == 0
    steps = bi.make_steps(bi.read_tracks(paths, crs=UTM), "31h")
    strata = bi.make_strata(steps, land, controls=10, seed=1).assign(
        open="cover == 'open'", bog="cover == 'bog'"
    )
    labels = [term.replace("cover[", "").replace("]", "") for term in terms]
    model = bi.Model(strata, " + ".join(labels), pooling="complete")
    found = model.fit(method="ml", seed=1, progress=False).summary().groupby("term").first()
    for label, truth in zip(labels, terms.values(), strict=True):
        assert abs(found.loc[label, "mean"] - truth) < 3 * found.loc[label, "sd"] < abs(truth) / 4


def test_a_walk_asks_for_the_availability_that_it_needs(land):
    walk, options = walker({"elev:availability(elev>1500)": 0.01}), {"resolution": 500}
    with pytest.raises(bi.BayesIssaError, match="needs a value"):
        walk.ud(land, **options)
    use = walk.ud(land, at={"availability(elev > 1500)": 0.5}, **options)["mean"]
    assert np.allclose(use, walker({"elev": 0.005}).ud(land, **options)["mean"], rtol=1e-3)
