"""The kinds of finding, against their page of the manual and the keys of a model file."""

import pickle
import runpy
import warnings

import pytest

import bayes_issa as bi
from bayes_issa.cli.model_file.schema import SECTIONS
from bayes_issa.core.findings import KINDS, OPTION, FindingKind, warn
from tests.delivery.manual import ROOT


@pytest.fixture(scope="module")
def maker():
    return runpy.run_path(str(ROOT / "docs/sphinx/warnings_page.py"))


def test_the_page_is_that_of_the_code(maker):
    assert maker["PAGE"].read_text("utf-8") == maker["page"](), "Run docs/sphinx/warnings_page.py"


def test_every_option_in_an_advice_is_a_key_of_the_model_file(maker):
    keys = {(table, key) for table, section in SECTIONS.items() for key in section.model_fields}
    advised = {
        (option["table"].replace("layers.NAME", "layers"), option["key"])
        for kind in maker["all_kinds"]()
        for option in OPTION.finditer(f"{kind.says} {kind.advice} {kind.file_advice}")
    }
    assert ("fit", "draws") in advised
    assert advised - keys == set()


def test_a_finding_advises_in_the_callers_terms_and_leaves_the_users_text(monkeypatch):
    monkeypatch.setattr("bayes_issa.core.findings.KINDS", dict(KINDS))
    advice = "Give [fit]draws={draws} or [fit]method='nuts'."
    kind = FindingKind("eaten", "caution", "data", "'{animal}' ate its collar.", advice)
    finding = pickle.loads(pickle.dumps(kind(animal="[a]b={c}", draws=9)))
    assert finding == "'[a]b={c}' ate its collar. Give draws=9 or method='nuts'."
    assert finding.in_model_file.endswith('draws = 9 under [fit] or method = "nuts" under [fit].')
    with warnings.catch_warnings(action="error", category=bi.BayesIssaWarning):
        with pytest.raises(bi.BayesIssaWarning, match=r"'nuts'\. \[eaten\]$"):
            warn(finding)
        warnings.filterwarnings("ignore", r".*\[eaten\]")
        warn(finding)
