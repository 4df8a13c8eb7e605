import warnings
from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayes_issa as bi
from bayes_issa.cli.model_file.reading import located, read_model_file
from bayes_issa.expressions.operands import Roles
from bayes_issa.model.design.builder import build_design
from bayes_issa.model.design.formula import parse_formula
from tests.design.herd import steps_of, walk
from tests.files.make import FOLDER

SEEDED = settings(max_examples=300, derandomize=True, database=None, deadline=None)
MODELS = [path.read_text() for path in sorted((FOLDER.parents[1] / "models").glob("*.toml"))]
FORMULAS = [
    "case_ ~ elev * cover + strata(step_id_) + (0 + elev || id)",
    "(elev + cover + log(sl_))^2 + I(elev^2 > 3 & !night) + scale(elev):sex",
    "s(elev, k=5) + harmonics(hour, 2):sl_ + availability(cover == 'bog'):elev",
    "cos_bearing(90) + distance_to(1, 2) + factor(elev > 1500) - 1",
]
PIECES = [
    *"()[]{}+-*/:^|~,.'\"`=#\\ \n0é",
    "1e999",
    "None",
    "elev",
    "lambda",
    "[[",
    "true",
    "__a__",
]


@st.composite
def mangled(draw, texts):
    text = draw(st.sampled_from(texts))
    for _ in range(draw(st.integers(1, 3))):
        at = draw(st.integers(0, len(text)))
        piece = draw(st.sampled_from(["", *PIECES]) | st.text(max_size=2))
        text = text[:at] + piece + text[at + draw(st.integers(0, 6)) :]
    return text


@pytest.fixture(scope="module")
def strata():
    return bi.read_strata(FOLDER / "strata_1.nc")


@SEEDED
@given(mangled(FORMULAS))
def test_a_mangled_formula_gives_only_our_errors(strata, formula):
    with warnings.catch_warnings(), suppress(bi.BayesIssaError):
        warnings.simplefilter("ignore", bi.BayesIssaWarning)
        assert build_design(formula, strata.table, None)[0].columns


@SEEDED
@given(mangled(MODELS))
def test_a_mangled_model_file_gives_only_our_errors(tmp_path_factory, text):
    path = tmp_path_factory.getbasetemp() / "mangled.toml"
    path.write_text(text, encoding="utf-8")
    with suppress(bi.BayesIssaError):
        assert read_model_file(path).fit is not None


@pytest.mark.parametrize(
    "formula",
    [
        f"({' + '.join(f'x{n}' for n in range(30))})^9",
        "(a + b + c)^40",
        " * ".join(f"x{n}" for n in range(40)),
        "(" * 99 + "elev" + ")" * 99,
        "I(elev" + " + 1" * 200 + ")",
        "I(" + "(" * 20 + "elev" + ")^6" * 20 + ")",
        "I((elev^6)^6)",
        "factor(step_id_ / (step_id_ < 90)^0 * (step_id_ < 90)):factor(hour)",
        "elev + " * 5000 + "elev",
    ],
    ids=lambda formula: formula[:20],
)
def test_a_vast_formula_is_refused_before_it_is_expanded(strata, formula):
    with pytest.raises(bi.BayesIssaError, match="the limit is"):
        build_design(formula, strata.table, None)


def test_a_large_real_formula_is_within_the_limits():
    assert len(parse_formula(f"({' + '.join(f'x{n}' for n in range(20))})^2", Roles())[0]) == 210


def test_too_many_controls_are_refused():
    with pytest.raises(bi.BayesIssaError, match=r"Use controls=\d+ or fewer"):
        bi.make_strata(steps_of(walk()), controls=10**9)


@pytest.mark.parametrize("name", ["file:///a.tif", "/vsimem/a.tif", r"\\a\b.tif", "<VRTDataset/>"])
def test_a_model_file_names_only_local_files(name):
    with pytest.raises(bi.BayesIssaError, match="local file"):
        located(Path("model.toml"), name)


@pytest.mark.parametrize("value", ["[" * 5000, "[" * 50 + "]" * 50, "9" * 5000], ids=len)
def test_an_endless_model_file_is_refused(value, tmp_path):
    (path := tmp_path / "a.toml").write_text(f"seed = {value}")
    with pytest.raises(bi.BayesIssaError, match=r"Use fewer|too long"):
        read_model_file(path)


def test_an_accent_in_a_path_may_be_spelt_either_way(tmp_path):
    (tmp_path / "e\u0301lan.csv").touch()
    assert located(tmp_path / "model.toml", "\xe9lan.csv").exists()
