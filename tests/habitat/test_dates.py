import pandas as pd
import pytest

import bayes_issa as bi
from bayes_issa.data.habitat.varying.dates import named_dates

# How a product names its files, and how much of the time that keeps.
FORMS = {
    "ndvi_%Y-%m-%d.tif": "D",
    "ndvi%Y%m%d_1000m.tif": "D",
    "snow_%Y%m%d_12.tif": "D",
    "X%Y.%m.%d": "D",
    "%Y_%m_%d_NDVI": "D",
    "%Y/%m/%d/ndvi.tif": "D",
    "%Y/ndvi_%Y%j.tif": "D",
    "ndvi_%Y_%j.tif": "D",
    "ndvi_%d.%m.%Y.tif": "D",
    "ndvi_%m-%d-%Y.tif": "D",
    "ndvi_%d%m%Y.tif": "D",
    "ndvi_%d%b%Y.tif": "D",
    "ndvi_%Y-%b-%d.tif": "D",
    "MOD13Q1.A%Y%j.h10v03.061.2020%j123456.tif": "D",
    "MOD13Q1.061__250m_16_days_NDVI_doy%Y%j_aid0001.tif": "D",
    "MOD10A1.061_NDSI_doy%Y%j000000_aid0001.tif": "D",
    "LC08_L2SP_042024_%Y%m%d_2020%m23_02_T1_SR_B4.TIF": "D",
    "PRISM_ppt_stable_4kmD2_%Y%m%d_bil.bil": "D",
    "chirps-v2.0.%Y.%m.%d.tif": "D",
    "S2A_MSIL2A_%Y%m%dT%H%M%S_N0213_R070_T11UNT_2020%m05T205012.tif": "s",
    "wind_%Y-%m-%dT%H-%M-%SZ.tif": "s",
    "us_ssmv11036tS__T0001TTNATS%Y%m%d%HHP001.tif": "h",
    "rain_%Y_%m.tif": "M",
    "rain_%Y%m.tif": "M",
    "rain_%B_%Y.tif": "M",
    "rain_%m-%Y.tif": "M",
    "cover_%Y_250m.tif": "Y",
    "cover_%Y_10m.tif": "Y",
    "nlcd_%Y_land_cover_l48_20210604.img": "Y",
    "cover_1985to2020_%Y.tif": "Y",
}
TIMES = pd.to_datetime(["2003-01-05 18:47:41", "2004-12-31 06:00:09", "2012-05-17 00:30:00"])


@pytest.mark.parametrize(("form", "unit"), FORMS.items())
def test_the_usual_names_are_read(form, unit):
    dates = named_dates(list(TIMES.strftime(form)), None, None)
    assert list(dates.times) == list(TIMES.to_period(unit).start_time.tz_localize("UTC"))
    assert dates.are_periods == (unit in "MY")


def test_digits_after_a_date_are_the_clock_if_they_tell_files_apart():
    times = named_dates(["t_20030105_0600.tif", "t_20030105_1830.tif"], "-07:00", None).times
    assert list(times.strftime("%d %H:%M")) == ["05 13:00", "06 01:30"]


def test_the_order_of_day_and_month_can_be_given():
    times = named_dates(["a_01-02-2003.tif", "a_1-3-2003.tif"], None, "mdy").times
    assert list(times.day) == [2, 3]


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ("a_01-02-2003 a_01-03-2003", "date_order='dmy'"),
        ("a_20030101_20030116 a_20030117_20030201", "more than one date"),
        ("a_2001_20210604 a_2004_20210611", "more than one date"),
        ("a_2001-2005 a_2006-2010", "more than one date"),
        ("a_2003-01-05 a_2003-02", "no date in the form of"),
        ("a_2003_01 a_2003_23", "no date in the form of"),
        ("a_2003_100 a_2004_100", "may or may not"),
        ("A2003001 A2003366", "366 is no day of 2003"),
        ("a_2003-01-30 a_2003-02-30", "2003-02-30"),
        ("a_1 a_2", "has no date"),
    ],
)
def test_doubtful_names_are_refused(names, message):
    with pytest.raises(bi.BayesIssaError, match=message):
        named_dates(names.split(), None, None)
