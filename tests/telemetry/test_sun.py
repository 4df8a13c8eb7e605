import astral
import astral.sun
import numpy as np
import pandas as pd
import pytest

from bayes_issa import BayesIssaError
from bayes_issa.geo.sun import is_night, sun_elevation


def test_elevation_agrees_with_astral_all_over_the_globe():
    rng = np.random.default_rng(1)
    lon, lat = rng.uniform(-180, 180, 500), rng.uniform(-89, 89, 500)
    times = pd.to_datetime(rng.integers(0.3e9, 2.2e9, 500), unit="s", utc=True)
    expected = [
        astral.sun.elevation(astral.Observer(y, x), time.to_pydatetime(), with_refraction=False)
        for x, y, time in zip(lon, lat, times, strict=True)
    ]
    np.testing.assert_allclose(sun_elevation(lon, lat, times), expected, atol=0.03)


@pytest.mark.parametrize(("lon", "lat"), [(-73.9, 42.8), (179.9, -17), (-179.9, -17)])
def test_night_runs_from_sunset_to_sunrise(lon, lat):
    sun = astral.sun.sun(astral.Observer(lat, lon), pd.Timestamp("2021-02-10").date())
    minute = pd.Timedelta("1min")
    times = [sun[event] + side * minute for event in ("sunrise", "sunset") for side in (-1, 1)]
    times = pd.Series(times).dt.tz_convert("Asia/Tokyo")
    assert is_night(lon, lat, times).tolist() == [True, False, False, True]


def test_polar_day_and_night():
    june = pd.date_range("2021-06-20", periods=96, freq="30min", tz="UTC")
    assert not is_night(15, 78, june).any()
    assert is_night(15, -78, june).all()


def test_an_unknown_time_is_not_day():
    with pytest.raises(BayesIssaError, match="1 of 2 points"):
        is_night(0, 0, pd.to_datetime(["2021-06-20", None]))
