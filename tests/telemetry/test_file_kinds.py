import datetime as dt
import gzip
import zipfile

import geopandas
import openpyxl
import pandas as pd
import pytest

import bayes_issa as bi
from bayes_issa.core import limits
from tests.findings import finds
from tests.telemetry.field_data import assert_same_fixes, clean_fixes, reasons

FIXES = clean_fixes()
CSV = FIXES.to_csv(index=False)
REFERENCE = "tag-id,animal-id,deploy-on-date\n1,007,2024-03-13 00:00:00\n2,Zoë,\n"


def archive(path, files):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as file:
        for name, content in files.items():
            file.writestr(name, content)
    return path


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def rows_of(frame):
    return [list(frame), *frame.astype(object).to_numpy().tolist()]


def points(frame):
    geometry = geopandas.points_from_xy(frame["lon"], frame["lat"], crs=4326)
    return geopandas.GeoDataFrame(frame.drop(columns=["lon", "lat"]), geometry=geometry)


def test_a_zip_with_a_readme_and_a_reference_table(tmp_path):
    files = {"README.txt": "Cite us, please.\n", "s/gps.csv": CSV, "__MACOSX/s/._gps.csv": "\0\5"}
    path = archive(tmp_path / "study.zip", files | {"s/reference-data.csv": REFERENCE})
    assert_same_fixes(path, FIXES)
    assert_same_fixes(path / "s/gps.csv", FIXES)
    assert reasons(bi.read_tracks(path).clean(deployments=path)) == {"outside its deployment": 12}
    with pytest.raises(bi.BayesIssaError, match=r"Did you mean 's/gps\.csv'"):
        bi.read_tracks(path / "s/gsp.csv")


def test_a_zip_of_one_file_an_animal_loses_none_in_silence(tmp_path):
    files = {f"../{id}.csv": rows.drop(columns="id").to_csv() for id, rows in FIXES.groupby("id")}
    assert_same_fixes(archive(tmp_path / "a.zip", files), FIXES)
    with finds("table-passed-over", table="c.csv"):
        bi.read_tracks(archive(tmp_path / "a.zip", files | {"c.csv": CSV.replace("lon", "lno")}))
    with pytest.raises(bi.BayesIssaError, match=r"a\.zip/c\.csv' has 2 cells"):
        bi.read_tracks(archive(tmp_path / "a.zip", files | {"c.csv": CSV + "1,2\n"}))


def test_a_workbook_with_a_title_notes_and_a_split_time(tmp_path):
    times = FIXES["timestamp"].dt
    split = FIXES.drop(columns="timestamp").assign(Date=times.date, Time=times.time)
    for table in (FIXES, split):
        rows = [["Elk of 2024"], [], *([None, *row] for row in rows_of(table))]
        path = workbook(tmp_path / "a.xlsx", notes=[["From the field"], ["crew"]], gps=rows)
        assert_same_fixes(path, FIXES)


def test_raw_and_cleaned_sheets_are_not_joined(tmp_path):
    path = workbook(tmp_path / "a.xlsx", raw=rows_of(FIXES), tidy=rows_of(FIXES[5:]))
    with pytest.raises(bi.BayesIssaError, match=r"a\.xlsx/tidy' hold many of the same fixes"):
        bi.read_tracks(path)
    assert_same_fixes(path / "tidy", FIXES[5:])


def test_dates_that_excel_half_converted_are_refused(tmp_path):
    rows = [["time", "lon", "lat"], [dt.datetime(2024, 12, 3), 1, 2], ["13/03/2024 00:00", 1, 2]]
    with pytest.raises(bi.BayesIssaError, match="swapped their days and months"):
        bi.read_tracks(workbook(tmp_path / "a.xlsx", gps=rows))


def test_parquet_and_geopackage(tmp_path):
    FIXES.set_index("timestamp").to_parquet(tmp_path / "plain")
    points(FIXES).to_parquet(tmp_path / "geo.parquet")
    points(FIXES).to_crs(3857).to_file(tmp_path / "a.gpkg", layer="fixes")
    points(FIXES).to_crs(3857).buffer(9)[:1].to_file(tmp_path / "a.gpkg", layer="area")
    for name in ("plain", "geo.parquet", "a.gpkg"):
        assert_same_fixes(tmp_path / name, FIXES)


def test_a_zipped_shapefile_whose_first_individual_is_the_species(tmp_path):
    table = FIXES.assign(individual="Cervus elaphus", timestamp=FIXES["timestamp"].astype(str))
    points(table.rename(columns={"id": "individu_1"})).to_file(tmp_path / "gps.shp")
    files = {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    assert_same_fixes(tmp_path / "gps.shp", FIXES)
    assert_same_fixes(archive(tmp_path / "a.zip", files), FIXES)


def test_a_layer_names_the_extra_that_it_needs(tmp_path, monkeypatch):
    monkeypatch.setattr("bayes_issa.core.extras.find_spec", lambda _: None)
    (tmp_path / "a.gpkg").write_bytes(b"SQLite format 3\0")
    with pytest.raises(bi.BayesIssaError, match=r"pip install .*\[vector\]"):
        bi.read_tracks(tmp_path / "a.gpkg")


def test_a_step_table_in_a_workbook_with_units_in_its_header(tmp_path):
    rows = [["ID", "Step ID", "Case", "sl_ (km)", "ta_ [deg]"]]
    rows += [["007", 1, True, 0.25, 90], ["007", 1, False, 1.5, -45]]
    table = bi.read_strata(workbook(tmp_path / "a.xlsx", steps=rows, about=[["a"], [1]])).to_frame()
    assert table["id"].tolist() == ["007", "007"]
    assert table["sl_"].tolist() == [250, 1500]
    assert table["ta_"].tolist() == pytest.approx([1.570796, -0.785398], abs=1e-6)


def test_a_pickle_is_not_opened(tmp_path):
    (tmp_path / "a.rds").write_bytes(b"\x80\x04\x95" + bytes(20))
    with pytest.raises(bi.BayesIssaError, match="is a Python pickle"):
        bi.read_tracks(tmp_path / "a.rds")


@pytest.mark.parametrize(
    ("limit", "value", "names", "unit"),
    [
        ("MOST_ROWS", 59, ["a.csv", "a.gz", "a.zip", "a.xlsx", "a.parquet"], "60 rows"),
        ("MOST_COLUMNS", 3, ["a.csv", "a.xlsx", "a.parquet"], "4 columns"),
        ("MOST_UNPACKED_BYTES", 1500, ["a.gz", "a.zip", "a.parquet"], "bytes unpacked"),
        ("MOST_BYTES_IN_MEMORY", 1500, ["a.xlsx", "a.rds"], "bytes unpacked"),
    ],
)
def test_a_file_past_a_limit_is_not_parsed(tmp_path, monkeypatch, limit, value, names, unit):
    (tmp_path / "a.csv").write_bytes(CSV.encode())
    (tmp_path / "a.gz").write_bytes(gzip.compress(CSV.encode()))
    (tmp_path / "a.rds").write_bytes(gzip.compress(b"X\n\0\0\0\2" + bytes(2000)))
    archive(tmp_path / "a.zip", {"a.csv": CSV})
    workbook(tmp_path / "a.xlsx", gps=rows_of(FIXES))
    FIXES.to_parquet(tmp_path / "a.parquet")
    monkeypatch.setattr(limits, limit, value)
    monkeypatch.delattr("pyarrow.csv.open_csv")
    monkeypatch.delattr("pyarrow.parquet.ParquetFile.read")
    for name in names:
        with pytest.raises(bi.BayesIssaError, match=f"{unit}, but the limit is {value:,}"):
            bi.read_tracks(tmp_path / name)


def test_a_file_that_unpacks_out_of_all_proportion_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "ALWAYS_UNPACKED_BYTES", 10**5)
    (tmp_path / "a.gz").write_bytes(gzip.compress(b"a,b\n" + b"0,0\n" * 10**5))
    with pytest.raises(bi.BayesIssaError, match="400,004 bytes unpacked"):
        bi.read_tracks(tmp_path / "a.gz")


def test_one_far_cell_does_not_make_a_sheet_fill_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MOST_SHEET_CELLS", 10_000)
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["AB1000"] = 1
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(bi.BayesIssaError, match="28,000 cells"):
        bi.read_tracks(tmp_path / "a.xlsx")


def test_a_column_may_be_numbers_in_one_file_and_text_in_another():
    tables = [FIXES[:30].assign(herd=1), FIXES[30:].assign(herd="north")]
    expected = pd.Series(["1"] * 30 + ["north"] * 30, name="herd")
    pd.testing.assert_series_equal(bi.read_tracks(tables).to_frame()["herd"], expected)
