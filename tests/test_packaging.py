"""What pyproject.toml and CITATION.cff state, against the code."""

import re
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

import pytest

import bayes_issa as bi
from bayes_issa.core import extras

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
IMPORT = re.compile(
    r"^ *(?:from (\w+)[\w.]* import |import (\w+)[\w.]*(?: as \w+)?(?:$|  #))", re.M
)


def distribution(requirement):
    return re.match(r"[\w-]+", requirement)[0].lower().replace("_", "-")


def test_every_import_is_declared_and_every_dependency_imported():
    source = "\n".join(path.read_text("utf-8") for path in ROOT.glob("bayes_issa/**/*.py"))
    modules = {"".join(found) for found in IMPORT.findall(source)}
    modules -= {*sys.stdlib_module_names, "bayes_issa"}
    owners = packages_distributions()
    imported = {distribution(name) for module in modules for name in owners[module]}
    optional = [each for extra in PROJECT["optional-dependencies"].values() for each in extra]
    declared = set(map(distribution, PROJECT["dependencies"] + optional))
    # zoneinfo imports the first, and the report reads the second's files.
    assert imported == declared - {"tzdata", "xstatic-leaflet"}


def test_the_extras_are_those_of_the_project():
    named = {extra: list(packages) for extra, packages in extras.EXTRAS.items()}
    assert named == PROJECT["optional-dependencies"]


@pytest.mark.parametrize("extra", extras.EXTRAS)
def test_one_missing_package_of_an_extra_gives_the_command(extra, monkeypatch):
    extras.require_extra(extra, "This")
    last = extras.EXTRAS[extra][-1]
    monkeypatch.setitem(sys.modules, distribution(last), None)
    with pytest.raises(bi.BayesIssaError, match=rf'This needs .*pip install .*"{last}"`.* Or wait'):
        extras.require_extra(extra, "This", "wait")


@pytest.mark.parametrize(
    ("has_pip", "python", "command"),
    [
        (True, r"C:\env\python.exe", r"C:\env\python.exe -m pip install"),
        (True, "/my env/python", '"/my env/python" -m pip install'),
        (False, "/my env/python", 'uv pip install --python "/my env/python"'),
    ],
)
def test_the_command_installs_into_the_running_python(has_pip, python, command, monkeypatch):
    monkeypatch.setattr(extras, "find_spec", lambda _: has_pip)
    monkeypatch.setattr(sys, "executable", python)
    monkeypatch.delenv("UV", raising=False)
    assert f'`{command} "distributed>=2025.1"`' in extras.install_advice("cluster")


def test_one_version_everywhere():
    cited = re.search(r"^version: (.*)", (ROOT / "CITATION.cff").read_text("utf-8"), re.M)[1]
    assert cited == PROJECT["version"] == bi.__version__
