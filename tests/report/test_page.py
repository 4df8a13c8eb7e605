import base64
import io
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread

import bayes_issa as bi
from bayes_issa.report import page
from bayes_issa.report.page import write_report
from tests.space_use.fits import made_up_fit, wandering_strata
from tests.space_use.scenes import hills, landscape

IDS = ["<b>&x", r"$\nope$", "Åsa", "_low", "狐", "a" * 60]


class Page(HTMLParser):
    """The text, table rows and pictures of each section, as a browser would read them."""

    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.section = set(), [], None
        self.text, self.rows, self.pictures = {}, {}, {}
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        attrs = dict(attrs)
        self.tags.add(tag)
        self.links += [attrs[name] for name in ("src", "href") if name in attrs]
        if tag == "section":
            self.section = attrs["id"]
        elif tag == "tr":
            self.rows.setdefault(self.section, []).append([])
        elif tag == "img":
            self.pictures[self.section] = base64.b64decode(attrs["src"].partition(",")[2])

    def handle_data(self, data):
        self.text[self.section] = self.text.get(self.section, "") + data
        if self.lasttag in ("td", "th") and data.strip():
            self.rows[self.section][-1].append(data)


@pytest.fixture(scope="module")
def land(tmp_path_factory):
    return landscape(tmp_path_factory.mktemp("land"), elev=hills((12, 16), lake=False))


@pytest.fixture(scope="module")
def strata(land):
    return wandering_strata(land, IDS)


@pytest.fixture(scope="module")
def fit(strata):
    return made_up_fit(
        strata, "elev", mean={"elev": 0.5}, spread={"elev": 0.2}, noise=0.05, draws=500
    )


@pytest.fixture(scope="module")
def ud(fit, land):
    with pytest.warns(bi.BayesIssaWarning, match="too few"):
        return fit.ud(land, draws=4, resolution=100, seed=1, progress=False)


@pytest.fixture(scope="module")
def full(fit, ud, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    write_report(path, fit, ud, title="<script>Herd</script>")
    return Page(path)


@pytest.fixture
def written(tmp_path):
    def write(fit, ud=None, **options):
        write_report(tmp_path / "report.html", fit, ud, title="Herd", **options)
        return Page(tmp_path / "report.html")

    return write


def test_the_page_is_whole_in_one_file_with_the_verdict_first(full):
    assert list(full.text)[1] == "verdict"
    assert "converged, and nothing" in full.text["verdict"]
    assert all(link.startswith(("data:", "#")) for link in full.links)
    assert list(full.pictures) == ["tracks", "coefficients", "map"]
    assert all(imread(io.BytesIO(png)).std() > 0.05 for png in full.pictures.values())
    for fact in ("Formulaelev", "Animals6", "Strata348", "Interval6h", "Seed8675309"):
        assert fact in full.text["fitted"]


def test_names_are_text_and_never_markup(full):
    assert not full.tags & {"script", "b"}
    assert "<script>Herd</script>" in full.text[None]
    assert {row[0] for row in full.rows["fitted"][1:]} == set(IDS)
    assert f"] is {'a' * 60}." in full.text["coefficients"]


def test_the_tables_hold_the_fits_numbers(full, fit):
    for section, table in (("coefficients", fit.summary()), ("movement", fit.movement())):
        rows = [row for row in full.rows[section] if "mean" not in row]
        columns = slice(-6, -2) if section == "coefficients" else slice(-4, None)
        shown = np.array([[float(cell) for cell in row[columns]] for row in rows])
        errors = np.abs(shown - table[["mean", "sd", "lower", "upper"]].to_numpy())
        assert (errors <= 0.05 * table[["sd"]].to_numpy()).all()
    assert ["no turn: first step of a burst", "step", "6", "6"] in full.rows["dropped"]
    assert [row[1] for row in full.rows["diagnostics"][1:]] == ["passed"] * 4


def test_a_failed_fit_says_so_and_each_warning_appears_once(written, fit, ud):
    tree = fit.idata.copy(deep=True)
    tree["sample_stats"]["diverging"][0, :3] = True
    failed = bi.Fit(tree, replace(fit._study, cautions=("Mind the gap.",)))
    (few,) = [s for s in ud.description.split(". ") if "too few" in s]
    warnings = [*failed.diagnose(), few, "Another thing.", "Another thing."]
    report = written(failed, ud, warnings=warnings)
    assert "Do not rely" in report.text["verdict"]
    assert ["Divergences", "FAILED", "3", "none"] in report.rows["diagnostics"]
    for sentence in warnings:
        assert sentence in report.text["verdict"]
        assert "".join(report.text.values()).count(sentence) == 1


@pytest.mark.parametrize(
    ("options", "heading", "rows"),
    [
        ({"pooling": "complete"}, "All animals, pooled", 4),
        ({"pooling": "none"}, "Each animal", 24),
        ({"step_length": None, "turning": None}, "Population", 8),
    ],
)
def test_other_models(written, strata, options, heading, rows):
    fit = made_up_fit(strata, "elev", noise=0.05, draws=500, **options)
    report = written(fit, warnings=["Look."])
    assert "read the cautions" in report.text["verdict"]
    assert heading in report.text["coefficients"]
    assert sum("mean" not in row for row in report.rows["coefficients"]) == rows
    assert ("movement" in report.rows) == ("pooling" in options)
    assert "map" not in report.text


def test_a_bare_table_of_one_animal_with_one_chain(written):
    table = pd.DataFrame({"id": "a", "step_id_": np.arange(90) // 3, "case_": [1, 0, 0] * 30})
    table["x"] = np.random.default_rng(0).normal(size=90)
    fit = made_up_fit(bi.read_strata(table), "x", noise=0.1)
    report = written(bi.Fit(fit.idata.isel(chain=[0]), fit._study))
    assert list(report.pictures) == ["coefficients"]
    assert "The animal" in report.text["coefficients"]
    assert "no movement parameters" in report.text["movement"]
    assert "Nothing." in report.text["dropped"]
    assert "One chain" in report.text["verdict"]


def test_a_failure_leaves_the_earlier_report(tmp_path, fit, monkeypatch):
    (tmp_path / "report.html").write_text("earlier")
    monkeypatch.setattr(page, "track_figure", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        write_report(tmp_path / "report.html", fit, title="Herd")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]
