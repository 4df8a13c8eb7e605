"""R files are built here byte by byte, from the serialisation format in "R Internals"."""

import gzip
import struct

import numpy as np
import pandas as pd
import pyproj
import pytest
import rdata

from bayes_issa import BayesIssaError, read_tracks
from bayes_issa.data.tables.reader import read_table

NA_INTEGER = -(2**31)
NA_REAL = bytes.fromhex("7ff00000000007a2")


def ints(*values):
    return struct.pack(f">{len(values)}i", *values)


def char(text, encoding="utf-8"):
    if text is None:
        return ints(9, -1)
    flag = {"utf-8": 8, "latin-1": 4}[encoding] << 12
    return ints(9 | flag, len(text.encode(encoding))) + text.encode(encoding)


def pairs(items):
    tagged = (ints(2 | 1024, 1) + char(name) + value for name, value in items.items())
    return b"".join(tagged) + ints(254)


def vector(kind, cells, classes=(), **attributes):
    if classes:
        attributes["class"] = texts(*classes)
    flags = kind | 256 * bool(classes) | 512 * bool(attributes)
    return ints(flags, len(cells)) + b"".join(cells) + (pairs(attributes) if attributes else b"")


def texts(*values):
    return vector(16, [char(value) for value in values])


def reals(values, *classes, **attributes):
    cells = [NA_REAL if value is None else struct.pack(">d", value) for value in values]
    return vector(14, cells, classes, **attributes)


def tibble(rows, **columns):
    attributes = {"names": texts(*columns), "row.names": ints(13, 2, NA_INTEGER, -rows)}
    return vector(19, list(columns.values()), ("tbl_df", "tbl", "data.frame"), **attributes)


def save(path, content):
    start = b"X\n" if path.suffix == ".rds" else b"RDX2\nX\n"
    path.write_bytes(gzip.compress(start + ints(2, 0x40300, 0x20300) + content))
    return path


def test_times_factors_and_gaps(tmp_path):
    table = tibble(
        3,
        t=reals([1e9, None, 1e9 + 0.5], "POSIXct", "POSIXt", tzone=texts("Europe/Berlin")),
        day=reals([1, 2, None], "Date"),
        dt=reals([6, 1.5, None], "difftime", units=texts("hours")),
        cover=vector(13, [ints(2), ints(NA_INTEGER), ints(1)], ["factor"], levels=texts("z", "a")),
        n=vector(13, [ints(4), ints(NA_INTEGER), ints(6)]),
        scaled=reals([0.5, None, 2], dim=ints(13, 2, 3, 1)),
        name=texts("é", None, "007"),
    )
    expected = {
        "t": pd.to_datetime(["2001-09-09 03:46:40.0", None, "2001-09-09 03:46:40.5"]).tz_localize(
            "Europe/Berlin"
        ),
        "day": pd.to_datetime(["1970-01-02", "1970-01-03", None]),
        "dt": pd.to_timedelta(["6h", "90min", None]),
        "cover": pd.Categorical(["a", None, "z"], ["z", "a"]),
        "n": [4, np.nan, 6],
        "scaled": [0.5, np.nan, 2],
        "name": ["é", None, "007"],
    }
    pd.testing.assert_frame_equal(
        read_table(save(tmp_path / "a.rds", table)), pd.DataFrame(expected)
    )


def test_long_text_is_read_quickly_and_as_rdata_reads_it(tmp_path):
    cells = [char("é"), char(None), char("ü", "latin-1"), char("")] * 300
    table = tibble(1200, name=vector(16, cells), n=reals(range(1200)))
    path = save(tmp_path / "a.RData", pairs({"note": texts("x"), "fixes": table}))
    with pytest.warns(UserWarning, match="Missing constructor"):
        slow = rdata.read_rda(path)
    pd.testing.assert_frame_equal(read_table(path), read_table(slow["fixes"]))
    assert read_table(path)["name"].fillna("gap").tolist() == ["é", "gap", "ü", ""] * 300


def sequence(length):
    """R's compact form of 1:length."""
    about = [ints(1) + char("compact_intseq"), ints(1) + char("base"), ints(13, 1, 13)]
    listed = b"".join(ints(2) + each for each in about) + ints(254)
    return ints(238) + listed + reals([length, 1, 1]) + ints(254)


@pytest.mark.parametrize("beside", [{}, {"e": ints(253)}], ids=["alone", "environment"])
def test_a_sequence_is_expanded_unless_it_is_past_the_limit(tmp_path, beside):
    def read(length):
        objects = beside | {"fixes": tibble(length, n=sequence(length))}
        return read_table(save(tmp_path / "a.rda", pairs(objects)))

    assert read(3)["n"].tolist() == [1, 2, 3]
    with pytest.raises(BayesIssaError, match="2,000,000,000 rows"):
        read(2 * 10**9)


@pytest.mark.parametrize(("kind", "count"), [("sf", 3), ("sf", 1200), ("amt", 3), ("nested", 3)])
def test_points_and_tracks_bring_their_crs(tmp_path, kind, count):
    x, y = 6e5 + np.arange(count), 57e5 - 2 * np.arange(count)
    wkt = texts(pyproj.CRS(32611).to_wkt())
    crs = vector(19, [texts("EPSG:32611"), wkt], ["crs"], names=texts("input", "wkt"))
    columns = {"t_": reals(1e9 + 60 * np.arange(count), "POSIXct", "POSIXt")}
    if kind == "sf":
        points = [reals(point, "XY", "POINT", "sfg") for point in zip(x, y, strict=True)]
        columns["geometry"] = vector(19, points, ["sfc_POINT", "sfc"], crs=crs)
        classes, own = ["sf"], {"sf_column": texts("geometry")}
    else:
        columns |= {"x_": reals(x), "y_": reals(y)}
        classes, own = ["track_xyt", "track_xy"], {"crs_": crs}
    own |= {"names": texts(*columns), "row.names": ints(13, 2, NA_INTEGER, -count)}
    table = vector(19, list(columns.values()), [*classes, "data.frame"], **own)
    if kind == "nested":
        table = tibble(2, id=texts("a", "b"), data=vector(19, [table, table]))
    tracks = read_tracks(save(tmp_path / "a.rds", table))
    assert tracks.crs.to_epsg() == 32611
    expected = np.tile(np.c_[x, y], (1 + (kind == "nested"), 1))
    np.testing.assert_array_equal(tracks.to_frame()[["x_", "y_"]], expected)


def test_a_file_must_hold_one_data_frame(tmp_path):
    table = tibble(1, a=reals([1]))
    with pytest.raises(BayesIssaError, match=r"2 tables.*a.rda/elk', '.*a.rda/wolf'"):
        read_table(save(tmp_path / "a.rda", pairs({"elk": table, "wolf": table})))
    assert read_table(tmp_path / "a.rda/wolf")["a"].tolist() == [1]
    with pytest.raises(BayesIssaError, match="no data frame"):
        read_table(save(tmp_path / "a.rds", reals([1])))
    with pytest.raises(BayesIssaError, match="could not be read as an R data file"):
        read_table(save(tmp_path / "a.rds", table[:30]))
