import bz2
import gzip
import lzma

import numpy as np
import pandas as pd
import pytest

from bayes_issa import BayesIssaError
from bayes_issa.data.tables.reader import read_table
from bayes_issa.data.tables.text import delimited, layout
from tests.findings import finds

CLEAN = "id,x,n,cover,used\n007,-1.5,3,forêt,TRUE\n010,2.25,,None,FALSE\n7,1e3,5,NA,TRUE\n"
EXPECTED = pd.DataFrame(
    {
        "id": ["007", "010", "7"],
        "x": [-1.5, 2.25, 1000],
        "n": [3, np.nan, 5],
        "cover": ["forêt", "None", None],
        "used": [True, False, True],
    }
)
HEADER, *ROWS = CLEAN.splitlines()


def lines(*rows):
    return "\n".join(rows) + "\n"


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, text_columns=lambda name: name == "id")

    return read


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(delimited, "_BLOCK_BYTES", 256)
    monkeypatch.setattr(layout, "_SAMPLE_BYTES", 256)


DIALECTS = {
    "clean": CLEAN,
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "spaces": CLEAN.replace(",,", ",NA,").replace(",", " "),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": CLEAN.replace("-1.5", '"-1,5"').replace("2.25", '"2,25"'),
    "thousands": CLEAN.replace("1e3", '"1,000.0"'),
    "spaced thousands": CLEAN.replace("1e3", "1\N{NO-BREAK SPACE}000"),
    "joined files": lines(HEADER, ROWS[0], HEADER, *ROWS[1:]),
    "units": lines(HEADER, ",[m],-,,", *ROWS),
    "preamble": lines("Report,a,b,1.5", "Range,,-90,90,3", "Units,,m,m", HEADER, *ROWS),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "rule": lines(HEADER, "---+---+---", *ROWS),
    "lines in one cell": lines(*(f'"{line}"' for line in (HEADER, *ROWS))),
    "ids as formulas": CLEAN.replace("007", '="007"'),
    "uneven trailing separators": lines(HEADER, ROWS[0], ROWS[1] + ",,", ROWS[2]),
    "long preamble": lines(*["# a line of the export"] * 40, HEADER, *ROWS),
    "spelt-out units": lines(HEADER, "text,degrees_east,hPa,,", *ROWS),
    "padding": CLEAN.replace(",", " , "),
    "quotes after spaces": CLEAN.replace("forêt", ' "forêt"'),
    "windows": CLEAN.replace("\n", "\r\n").encode("cp1252"),
    "old mac": CLEAN.replace("\n", "\r"),
    "zero padding": CLEAN.replace("forêt", "forêt\0\0\0\0"),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "decomposed accent": CLEAN.replace("ê", "e\u0302"),
    "minus sign": CLEAN.replace("-", "\N{MINUS SIGN}"),
    "blank lines": lines("", HEADER, ROWS[0], "", "  ", ",,,,", *ROWS[1:], ",,"),
    "title": lines("Fixes of 2024,,,,", "Exported,today", "", HEADER, *ROWS),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "trailing separator in rows": lines(HEADER, *(row + "," for row in ROWS)),
    "write.csv": lines('"",' + HEADER, *(f'"{n + 1}",{row}' for n, row in enumerate(ROWS))),
    "write.table": lines(HEADER, *(f'"{n + 1}",{row}' for n, row in enumerate(ROWS))),
    **{gap: CLEAN.replace(",,", f",{gap},") for gap in ("NA", "n/a", "#N/A", ".", "-", "None")},
}


@pytest.mark.parametrize("name", DIALECTS)
def test_every_dialect_gives_the_same_table(read, name):
    pd.testing.assert_frame_equal(read(DIALECTS[name]), EXPECTED, check_exact=True)


@pytest.mark.parametrize("title", ["", "Fixes of 2024\n"])
def test_commas_between_digits_are_separators_if_the_header_has_them_too(read, title):
    table = read(title + lines("time,x,y", *["2024-06-01 00:01:32,501426.3,4998471.1"] * 9))
    assert table.iloc[0].tolist() == ["2024-06-01 00:01:32", 501426.3, 4998471.1]


def test_floats_are_read_to_the_last_bit(read):
    rng = np.random.default_rng(1)
    values = rng.normal(size=2000) * 10.0 ** rng.integers(-30, 30, 2000)
    table = read(lines("a,b", *(f"{value!r},1" for value in values.tolist())))
    np.testing.assert_array_equal(table["a"], values)


def test_a_type_is_decided_by_the_whole_column(read, small_blocks):
    table = read(lines("code,size,late,flag", *["01,1,,true"] * 200, "A,1.5,2,7"))
    assert table["code"].tolist() == ["01"] * 200 + ["A"]
    assert table["size"].tolist() == [1] * 200 + [1.5]
    assert table["late"].dropna().to_dict() == {200: 2}
    assert table["flag"].tolist() == ["true"] * 200 + ["7"]


def test_a_late_windows_character_is_read(read, small_blocks):
    table = read(lines("a,b", *["1,x"] * 200, "2,é").encode("cp1252"))
    assert table["b"].tolist() == ["x"] * 200 + ["é"]


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8", "utf-8-sig", "utf-16"])
def test_a_short_western_file_is_not_garbled(read, encoding):
    for word in (
        "é",
        "Zoë",
        "Bjørn",
        "Größe",
        "Niño",
        "Conceição",
        "cœur",
        "Þór",
        "°C",
        "€",
        "Šárka",
    ):
        assert read(f"a,b\n1,{word}\n".encode(encoding))["b"].tolist() == [word]


def test_other_columns_settle_what_a_comma_means(read):
    assert read("a\tb\n1,234\t0,5\n")["a"].tolist() == [1.234]
    assert read("a\tb\n1,234\t1,000,000\n")["a"].tolist() == [1234]
    with finds("unclear-comma", example="1,234"):
        assert read("a\tb\n1,234\t5\n")["a"].tolist() == ["1,234"]
    with finds("points-as-thousands", column="a"):
        assert read("a;b\n1.230;0,5\n;\n950;1\n")["a"].tolist() == [1230, 950]
    assert read("a;b\n1.25;0,5\n")["a"].tolist() == [1.25]


def test_a_word_among_numbers_is_pointed_out(read):
    with finds("text-among-numbers", column="elev", example="about 12"):
        read(lines("elev,b", *(f"{n}.5,1" for n in range(40)), "about 12,1"))


def test_text_that_is_not_western_is_pointed_out(read):
    with finds("not-utf-8"):
        read("a,b\n1,Медведь\n".encode("cp1251"))


def test_columns_of_one_name_are_all_numbered(read):
    assert list(read("Sat,x,Sat,Sat_1\n1,2,3,4\n")) == ["Sat_2", "x", "Sat_3", "Sat_1"]


def test_a_row_of_words_is_not_taken_for_the_header_or_for_units(read):
    table = read("id,mass,note\nBo,NA,shy\nm,-,\nAl,12,bold\nCy,13,bold\n")
    assert table["id"].tolist() == ["Bo", "m", "Al", "Cy"]


def test_a_code_for_no_data_is_missing_unless_it_is_among_real_values(read):
    with finds("missing-code", column="a", count=1):
        table = read("a,b\n-9999,-9999\n1200,-9000\n")
    np.testing.assert_array_equal(table, [[np.nan, -9999], [1200, -9000]])


def test_an_unnamed_column_of_data_is_kept(read):
    assert read(",x\n4,1\n4,2\n")["column_1"].tolist() == [4, 4]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (CLEAN.encode("utf-16-be"), "UTF-16 that is cut off or has no byte-order mark"),
        (CLEAN.encode("utf-16")[:-1], "UTF-16 that is cut off"),
        ("a,b,c\n1,2,3\n4,5\n6,7,8\n", "2 cells where the header has 3: '4,5'"),
        ("a,b\n1,5,2,5\n3,5,4,5\n", "no header|4 cells"),
        ("1.5,2.5\n3.5,4.5\n", "no header"),
        ('a,b\n1,"x\n2,y\n3,z\n', "quote .* not closed"),
        (b"PK\x03\x04....", "damaged"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-20], "damaged"),
    ],
)
def test_bad_files_are_refused(read, content, message):
    with pytest.raises(BayesIssaError, match=message):
        read(content)


def test_a_missing_file_and_a_wrong_type_are_refused(tmp_path):
    with pytest.raises(BayesIssaError, match=r"absent\.csv"):
        read_table(tmp_path / "absent.csv")
    with pytest.raises(BayesIssaError, match="from a dict"):
        read_table({"a": [1]})


def test_a_data_frame_gets_plain_types_and_is_not_changed():
    frame = pd.DataFrame(
        {"n": pd.array([1, None], "Int32"), " s": pd.array(["a", None], "string")},
        index=pd.Index([7.0, 8.0], name="id"),
    )
    before = frame.copy()
    table = read_table(frame, text_columns=lambda name: name == "id")
    expected = pd.DataFrame({"id": ["7", "8"], "n": [1, np.nan], "s": ["a", None]})
    pd.testing.assert_frame_equal(table, expected)
    pd.testing.assert_frame_equal(frame, before)


def test_a_table_from_amt_equals_what_pandas_reads(example):
    path = example("deer/amt_strata.csv.gz")
    expected = pd.read_csv(path).iloc[:, 1:]
    pd.testing.assert_frame_equal(read_table(path), expected, check_exact=True)
