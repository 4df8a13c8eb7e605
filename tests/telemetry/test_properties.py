"""However fixes are written, the steps are the same; however mangled, the errors are ours."""

import contextlib
import csv
import gzip
import io
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import bayes_issa as bi
from tests.telemetry.field_data import clean_fixes, projected

SEEDS = st.integers(0, 2**16)
RULES = {"max_dop": 8, "max_speed": "1 km/h", "max_spike": 400, "after_capture": "3h"}


def seeded(examples):
    checks = list(HealthCheck)
    return settings(
        max_examples=examples,
        derandomize=True,
        database=None,
        deadline=None,
        suppress_health_check=checks,
    )


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("tables") / "table.csv"


def steps_of(source, **options):
    return bi.make_steps(bi.read_tracks(source, **options), "2h").table


def messy_fixes(seed):
    """With gaps, zeros, flags, strays and repeated times."""
    rng = np.random.default_rng(seed)
    fixes = clean_fixes(40, seed=seed)
    fixes = pd.concat([fixes, fixes.sample(6, random_state=rng)], ignore_index=True)
    fixes = fixes.assign(dop=rng.integers(1, 10, 86), visible=rng.random(86) > 0.03)
    fixes.loc[rng.random(86) < 0.1, "lat"] += 0.05
    fixes.loc[rng.random(86) < 0.03, ["lon", "lat"]] = 0
    return fixes.mask((rng.random(fixes.shape) < 0.02) & fixes.columns.isin(fixes.columns[:4]))


@seeded(8)
@given(SEEDS, st.sampled_from(["2h", "4h"]))
@pytest.mark.filterwarnings("ignore::bayes_issa.BayesIssaWarning")
def test_row_order_changes_nothing_and_counts_add_up(seed, interval):
    fixes = messy_fixes(seed)
    steps, shuffled = (
        bi.make_steps(bi.read_tracks(table).clean(**RULES), interval)
        for table in (fixes, fixes.sample(frac=1, random_state=seed))
    )
    table = steps.to_frame()
    pd.testing.assert_frame_equal(shuffled.to_frame(), table, check_exact=True)
    pd.testing.assert_frame_equal(shuffled.dropped, steps.dropped)

    used = table.melt("id", ["t1_", "t2_"]).groupby("id")["value"].nunique()
    counted = used.add(steps.dropped.groupby("id")["count"].sum(), fill_value=0)
    assert counted.to_dict() == fixes["id"].fillna("(no id)").value_counts().to_dict()


@seeded(25)
@given(
    sep=st.sampled_from(",;\t|"),
    decimal=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    lineterminator=st.sampled_from(["\n", "\r\n", "\r"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    date_format=st.sampled_from(["%FT%TZ", "%d.%m.%Y %R", "%m/%d/%Y %I:%M %p", "%d %b %Y %T"]),
    na_rep=st.sampled_from(["", "NA", "#N/A", "NULL", "."]),
    index=st.booleans(),
    case=st.sampled_from([str.lower, str.upper, str.title]),
    title=st.sampled_from(["", "Elk, 2024\n\n", "sep=;\n"]),
    pack=st.sampled_from([bytes, gzip.compress]),
)
def test_dialect_changes_no_step(path, encoding, case, title, pack, **dialect):
    fixes = clean_fixes()
    fixes.loc[7, ["lon", "lat"]] = np.nan
    text = title + fixes.rename(columns=case).to_csv(**dialect)
    path.write_bytes(pack(text.encode(encoding)))
    pd.testing.assert_frame_equal(steps_of(path), steps_of(fixes), check_exact=True)


@seeded(20)
@given(
    st.sampled_from(["America/Edmonton", "Europe/Berlin", "Australia/Lord_Howe", "Asia/Kathmandu"]),
    st.sampled_from(["2024-03-09", "2024-03-30", "2024-04-05", "2024-10-26", "2024-11-02"]),
    st.booleans(),
)
def test_time_zone_changes_no_step(zone, start, with_offset):
    fixes = clean_fixes(200, start)
    fixes["timestamp"] = np.tile(pd.date_range(start, periods=200, freq="15min"), 2)
    local = fixes["timestamp"].dt.tz_localize("UTC").dt.tz_convert(zone)
    written = fixes.assign(timestamp=local.dt.strftime("%F %T%z" if with_offset else "%F %T"))
    found = steps_of(written, tz=None if with_offset else zone)
    pd.testing.assert_frame_equal(found, steps_of(fixes), check_exact=True)


@seeded(15)
@given(SEEDS, st.sampled_from([3857, 26911, 32612, 3400, 5070, 2241, 3347]), st.booleans())
def test_projection_and_units_change_no_step(seed, crs, in_kilometres):
    fixes = clean_fixes(seed=seed)
    table = projected(fixes, crs).drop(columns=["lon", "lat"])
    if in_kilometres:
        kilometres = (1200 / 3937 if crs == 2241 else 1) / 1000  # 2241 is in US feet.
        table = table.assign(x_km=table.pop("x") * kilometres, y_km=table.pop("y") * kilometres)
    found, expected = steps_of(table, crs=crs), steps_of(fixes)
    exact = ["id", "burst_", "t1_", "t2_"]
    pd.testing.assert_frame_equal(found[exact], expected[exact])
    np.testing.assert_allclose(found["sl_"], expected["sl_"], rtol=0.005)
    np.testing.assert_allclose(np.exp(1j * found["ta_"]), np.exp(1j * expected["ta_"]), atol=0.01)


TRACKS = projected(clean_fixes(4), 32611).assign(utm_zone="11U", visible=True)
STRATA = pd.DataFrame(
    {"id": "A", "step_id_": [1, 1, 2, 2], "case_": [1, 0, 1, 0], "sl_": 9.5, "t1_": "2024-03-20"}
)
CELLS = st.sampled_from(
    [
        *("", "NA", "inf", "-inf", "1e999", "1e300", "0", "-9999", "9" * 30, "0x10", "1,5", '"'),
        *("0001-01-01", "9999-12-31 23:59", "12:30", "1/2/3", "45000.5", "true", "\0", "\n", "²"),
        *("x", "y", "id", "time", "Date", "lat", "t_", "x_", "ta_", "t2_", "zone", "(km)", "60S"),
    ]
) | st.text(max_size=5)


@contextlib.contextmanager
def only_our_errors():
    with warnings.catch_warnings(), contextlib.suppress(bi.BayesIssaError):
        warnings.simplefilter("ignore", bi.BayesIssaWarning)
        yield


@seeded(150)
@given(
    st.sampled_from(["degrees", "metres", "zones", "strata"]),
    st.lists(st.tuples(st.integers(-1, 8), st.integers(0, 7), CELLS), min_size=1, max_size=4),
)
def test_mangled_cells_give_only_our_errors(path, kind, edits):
    table = {"strata": STRATA, "zones": TRACKS.drop(columns=["lon", "lat"])}.get(kind, TRACKS)
    cells = np.array([list(table), *table.astype(str).to_numpy()], dtype=object)
    for row, column, text in edits:
        cells[slice(1, None) if row < 0 else row % len(cells), column % cells.shape[1]] = text
    path.write_bytes("\n".join(map(",".join, cells)).encode())
    with only_our_errors():
        if kind == "strata":
            bi.read_strata(path)
        else:
            tracks = bi.read_tracks(path, crs=32611 if kind == "metres" else None, tz="US/Mountain")
            bi.make_steps(tracks.clean(max_spike=500, stopped="4h"), "2h")


@pytest.fixture(scope="module")
def files():
    text, book = TRACKS.to_csv().encode(), io.BytesIO()
    TRACKS.to_excel(book)
    return [text, gzip.compress(text, mtime=0), book.getvalue(), TRACKS.to_parquet()]


@seeded(80)
@given(st.integers(0, 3), st.floats(0, 1), st.integers(0, 300), st.binary(max_size=6))
def test_mangled_bytes_give_only_our_errors(path, files, kind, where, cut, put):
    place = int(where * len(files[kind]))
    path.write_bytes(files[kind][:place] + put + files[kind][place + cut :])
    with only_our_errors():
        bi.read_tracks(path)
