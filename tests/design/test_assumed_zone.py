"""Times that state no zone serve for everything but the sun and the hour."""

import numpy as np
import pandas as pd
import pytest
import rasterio
from affine import Affine

import bayes_issa as bi
from bayes_issa.geo.sun import sun_elevation
from tests.telemetry.walks import as_table, walk

ASKS = "state no zone. Which zone"
DAYS = pd.date_range("2024-03-19", periods=14)


def local(table, column="time"):
    """As a collar set to UTC-7 writes it."""
    times = table[column] - pd.Timedelta(hours=7)
    return table.assign(**{column: times.dt.strftime("%Y-%m-%d %H:%M")})


def steps_in(tz):
    table = local(as_table(*walk(np.random.default_rng(1), 120)))
    return bi.make_steps(bi.read_tracks(table, crs=32611, tz=tz), "2h")


def raster(path, cells, size):
    place = Affine(size, 0, 5e5 - size * len(cells) / 2, 0, -size, 5.7e6 + size * len(cells) / 2)
    with rasterio.open(path, "w", "GTiff", *cells.shape, 1, 32611, place, "float32") as file:
        file.write(cells.astype("float32"), 1)
    return path


def strata_of(steps, **options):
    return bi.make_strata(steps, controls=2, seed=1, **options)


def weather(every, zone=None):
    times = pd.date_range(DAYS[0], DAYS[-1], freq=every, tz=zone)
    return pd.DataFrame({"when": times, "wind": np.arange(len(times))})


@pytest.mark.parametrize(
    "use",
    [
        lambda steps: steps.filter("night"),
        lambda steps: steps.filter(lambda rows: rows["t1_"].dt.hour < 6),
        lambda steps: steps.assign(sun=lambda rows: sun_elevation(-117, 51, rows["t1_"])),
        lambda steps: steps.assign(late="hour > 18"),
        lambda steps: steps.join(weather("1h", "UTC"), time="when"),
        lambda steps: strata_of(steps).join(weather("12h"), time="when", tz="UTC"),
        lambda steps: strata_of(steps, tentative_by="night"),
        lambda steps: strata_of(steps).filter("sun_elevation > 0"),
        lambda steps: bi.Model(strata_of(steps), "log_sl_:night"),
        lambda steps: bi.Model(strata_of(steps), "log_sl_:harmonics(solar_hour, 1)"),
    ],
)
def test_every_use_of_the_hour_asks_for_the_zone_and_utc_is_an_answer(use):
    with pytest.raises(bi.BayesIssaError, match=ASKS):
        use(steps_in(None))
    use(steps_in("UTC"))


def test_dates_and_tables_on_the_same_clock_need_no_zone():
    steps = steps_in(None).filter("day_of_year > 80 & t1_ < '2024-03-29'")
    steps = steps.assign(day=lambda rows: rows["t1_"].dt.day, all=lambda rows: rows["t1_"].notna())
    steps.join(weather("1D", "UTC"), time="when")
    joined = steps.join(weather("1h"), time="when")
    hours = (joined.to_frame()["t1_"].dt.tz_localize(None) - DAYS[0]) / pd.Timedelta(hours=1)
    assert joined.to_frame()["wind"].tolist() == hours.tolist()
    bi.Model(strata_of(joined), "log_sl_:day_of_year + log_sl_:day:wind")


def test_an_hourly_table_needs_its_zone_where_the_tracks_have_one():
    steps = steps_in("-07:00")
    with pytest.raises(bi.BayesIssaError, match="Give the join tz="):
        steps.join(weather("1h"), time="when")
    assert steps.join(weather("1h"), time="when", tz="-07:00").to_frame()["wind"][0] == 17


def test_only_layers_that_change_within_a_day_ask(tmp_path):
    layer = bi.Layer(raster(tmp_path / "a.tif", np.arange(4).reshape(2, 2) / 3, 50_000))

    def land(every):
        return bi.Landscape({"wind": bi.Layer.dated(dict.fromkeys(weather(every)["when"], layer))})

    with pytest.raises(bi.BayesIssaError, match="The layer 'wind' depends on the time of day"):
        strata_of(steps_in(None), land=land("12h"))
    strata_of(steps_in("UTC"), land=land("12h"))
    strata_of(steps_in(None), land=land("1D"))


def test_ready_tables_and_saved_strata_ask_too(tmp_path):
    true = strata_of(steps_in("-07:00"))
    table = local(local(true.to_frame(), "t1_"), "t2_")
    for strata in (strata_of(steps_in(None)), bi.read_strata(table, crs=32611)):
        strata.save(tmp_path / "strata.nc")
        for some in (strata, bi.read_strata(tmp_path / "strata.nc")):
            with pytest.raises(bi.BayesIssaError, match=ASKS):
                bi.Model(some, "log_sl_:night")
    bi.read_strata(table, crs=32611, tz="-07:00").save(tmp_path / "strata.nc")
    assert len(bi.read_strata(tmp_path / "strata.nc").filter("night")) == len(true.filter("night"))
    bi.Model(bi.read_strata(table.assign(night=table["step_id_"] % 2)), "log_sl_:night")


def test_a_table_of_strata_keeps_its_zone_unknown():
    table = strata_of(steps_in(None)).to_frame()
    with pytest.raises(bi.BayesIssaError, match=ASKS):
        bi.Model(bi.read_strata(table, crs=32611), "log_sl_:night")
    told = bi.read_strata(table, crs=32611, tz="-07:00").to_frame()
    assert told["t1_"].tolist() == strata_of(steps_in("-07:00")).to_frame()["t1_"].tolist()


def test_with_the_zone_the_true_selection_by_night_is_found(tmp_path):
    rng = np.random.default_rng(2)
    forest, place, places = rng.random((600, 600)) < 0.5, 0j, []
    seconds = 1800 + 7200.0 * np.arange(120)
    # Around the equinox at 117 W, the sun is down from about 02:00 to 13:45 UTC.
    nights = np.isin(seconds // 3600 % 24, [2, 4, 6, 8, 10, 12])
    for night in np.tile(nights, 20):
        places.append(place)
        ends = place + rng.gamma(2, 120, 300) * np.exp(2j * np.pi * rng.random(300))
        wooded = forest[(300 - ends.imag / 100).astype(int), (300 + ends.real / 100).astype(int)]
        place = ends[np.argmax((1 - 1.5 * night) * wooded + rng.gumbel(size=300))]
    walks = enumerate(np.reshape(places, (20, -1)))
    table = local(pd.concat(as_table(own.real, own.imag, seconds, f"A{n}") for n, own in walks))
    land = bi.Landscape({"forest": raster(tmp_path / "forest.tif", forest, 100)})

    def model(tz):
        steps = bi.make_steps(bi.read_tracks(table, crs=32611, tz=tz), "2h")
        strata = bi.make_strata(steps, land, seed=1)
        return bi.Model(strata, "forest + forest:night", pooling="complete")

    with pytest.raises(bi.BayesIssaError, match=ASKS):
        model(None)
    found = model("-07:00").fit(method="ml").summary().set_index("term")["mean"]
    assert found["forest:night"] == pytest.approx(-1.5, abs=0.28)  # three standard errors
