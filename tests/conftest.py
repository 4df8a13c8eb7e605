import gc
import os
import re
import shutil
from pathlib import Path

import pytest

import bayes_issa as bi
from bayes_issa.cli.main import main
from bayes_issa.core.importing import OBJECTS_A_SEARCH

# For the workers, which start after this. BLAS's idle threads would spin on the other's core.
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
gc.set_threshold(OBJECTS_A_SEARCH)


def pytest_collection_finish():
    gc.freeze()  # the libraries need no searching for garbage


def _unavailable(reason):
    if os.environ.get("CI"):
        pytest.fail(reason, pytrace=False)
    pytest.skip(reason)


@pytest.fixture(scope="session")
def example():
    """Give the path of a real data file. Without it the test is skipped, or fails in CI."""

    def path_of(name):
        # These have no download address: only a filled folder has them.
        if name.startswith(("deer/", "exports/", "states/")):
            path = Path(os.environ.get("BAYES_ISSA_DATA", ""), name)
            return path if path.exists() else _unavailable(f"BAYES_ISSA_DATA has no {name}")
        try:
            return bi.example_data(name)
        except bi.BayesIssaError as error:
            return _unavailable(str(error))

    return path_of


@pytest.fixture
def command(capsys):
    """Run a command, and give its status, output and messages, with long lines joined again."""

    def run(*arguments):
        capsys.readouterr()
        status = main([str(argument) for argument in arguments])
        printed, said = capsys.readouterr()
        assert max(map(len, f"{printed}\n{said}".split("\n"))) <= 200
        return status, *(re.sub(r"(?<=\S)\n {4}(?=\S)", " ", text) for text in (printed, said))

    return run


@pytest.fixture
def brief_reports(monkeypatch):
    """Checks and plots take most of a report's time."""
    from bayes_issa.report.parts import Part  # slow to import

    for module in "commands.report", "output.report_files":
        monkeypatch.setattr(f"bayes_issa.cli.{module}.asked_checks", lambda _: {})
    monkeypatch.setattr("bayes_issa.report.page.pictured", lambda title, *_: Part(title))


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if not chromium:
        _unavailable("chromium is not on PATH")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium)
        yield browser
        browser.close()
