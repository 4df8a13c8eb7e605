"""The manual builds without a warning, and works in a browser that has no network."""

import re
import runpy
import subprocess
import sys

import pytest

import bayes_issa as bi
from tests.delivery.manual import PAGES, ROOT, inline_code

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    command = [sys.executable, "-m", "sphinx", "-q", "-W", "-c", "docs", ".", folder / "html"]
    built = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)
    assert built.returncode == 0, built.stderr
    return folder / "html"


@pytest.fixture(scope="module")
def tab(browser):
    return browser.new_page(offline=True)


def test_the_page_of_model_file_keys_is_that_of_the_schema():
    script = runpy.run_path(str(ROOT / "docs/sphinx/model_file_page.py"))
    stored = script["PAGE"].read_text(encoding="utf-8")
    assert stored == script["page"](), "Run docs/sphinx/model_file_page.py"


def test_the_files_that_the_manual_names_exist():
    source = re.compile(r"(?:\w+/)+\w+\.py|models/\w+\.toml")
    named = {text for page in PAGES for text in inline_code(page) if source.fullmatch(text)}
    assert len(named) > 20
    assert [
        n for n in named if not any((f / n).exists() for f in (ROOT, ROOT / "bayes_issa"))
    ] == []


def test_the_reference_has_every_public_name_and_command(site):
    api, commands = (
        (site / f"docs/reference/{name}.html").read_text("utf-8") for name in ("api", "cli")
    )
    names = {*bi.__all__, "Fit.ud", *(f"plot.{name}" for name in bi.plot.__all__)} - {"plot"}
    assert [name for name in names if f'id="bayes_issa.{name}"' not in api] == []
    assert "--scheduler" in commands


def test_no_page_loads_anything_from_the_network(site):
    pages = list(site.rglob("*.html"))
    remote = re.compile(r'<(?:script|link|img)[^>]+(?:src|href)="(?:https?:)?//')
    assert len(pages) > 30
    assert [page.name for page in pages if remote.search(page.read_text("utf-8"))] == []


def test_equations_are_set_as_mathematics(site, tab):
    tab.goto((site / "docs/method/model.html").as_uri())
    above, below = (part.bounding_box() for part in tab.locator("mfrac >> nth=0 >> xpath=*").all())
    assert above["y"] + above["height"] <= below["y"]
    assert not {"$", "\\"} & set(tab.inner_text("article"))


def test_search_finds_a_warning(site, tab):
    tab.goto(f"{(site / 'search.html').as_uri()}?q=BFMI")
    tab.wait_for_selector('ul.search a[href^="docs/reference/warnings.html"]')


@pytest.mark.parametrize("name", ["method/model", "start/from_amt", "reference/api"])
def test_pages_fit_a_phone(site, tab, name):
    tab.set_viewport_size({"width": 360, "height": 700})
    tab.goto((site / f"docs/{name}.html").as_uri())
    assert tab.evaluate("document.documentElement.scrollWidth") <= 360
