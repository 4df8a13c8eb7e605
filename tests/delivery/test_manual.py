"""The manual stays short, and its links lead somewhere. Nothing is built or run."""

import json
import re

import pytest

from tests.delivery.manual import PAGES, ROOT

MANUAL = [page for page in PAGES if page.name != "README.md"]


def _text(page):
    text = page.read_text(encoding="utf-8")
    if page.suffix == ".ipynb":
        cells = (cell for cell in json.loads(text)["cells"] if cell["cell_type"] == "markdown")
        return "\n".join("".join(cell["source"]) for cell in cells)
    return re.sub(r"(?ms)^```.*?^```", "", text)


def _links(page):
    """The file and the anchor of each link within the project."""
    for path, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", _text(page)):
        yield (page.parent / path).resolve() if path else page.resolve(), anchor


def _anchors(page):
    titles = re.findall(r"(?m)^#+ (.+)", _text(page))
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


def test_the_manual_is_within_42000_words():
    assert sum(len(page.read_text(encoding="utf-8").split()) for page in MANUAL) <= 42_000


def test_the_front_page_lists_every_page():
    front = ROOT / "docs/index.md"
    listed = {path for path, _ in _links(front)}
    assert [page.name for page in MANUAL if page != front and page.resolve() not in listed] == []


@pytest.mark.parametrize(
    "page",
    [*PAGES, *sorted(ROOT.glob("case_studies/*.ipynb")), ROOT / "case_studies/README.md"],
    ids=lambda page: page.name,
)
def test_the_links_of_a_page_lead_somewhere(page):
    assert [
        f"{path.name}#{anchor}"
        for path, anchor in _links(page)
        if not path.exists() or (anchor and anchor not in _anchors(path))
    ] == []


def test_the_pages_that_code_and_model_files_name_exist():
    files = [*ROOT.glob("models/*.*"), *ROOT.glob("bayes_issa/**/*.py")]
    named = {
        name for file in files for name in re.findall(r"docs/[\w/]+\.md", file.read_text("utf-8"))
    }
    assert named
    assert [name for name in named if not (ROOT / name).exists()] == []
