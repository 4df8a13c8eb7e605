"""Install the package as a user would, outside the checkout, and have the demo draw its map."""

import os
import re
import shutil
import subprocess
import sys
import tarfile
import tomllib
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio

import bayes_issa as bi
from bayes_issa.core.extras import EXTRAS

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[2]
# `uv run` says where uv is.
UV = os.environ.get("UV") or shutil.which("uv") or "uv"
# uv finds or downloads a Python by its version. Where it cannot, .ci/run gives a path.
PYTHON_3_13 = os.environ.get("PYTHON_3_13", "3.13")
SCRIPTS = "Scripts" if os.name == "nt" else "bin"
# The checkout and the tests' own environment must be out of reach.
OUTSIDE = {
    name: value
    for name, value in os.environ.items()
    if not re.match("PYTHON|VIRTUAL_ENV|NUMBA_|PYTENSOR_|BAYES_ISSA_", name)
}


def run(*command, cwd, env=OUTSIDE, status=0, shell=False):
    done = subprocess.run(
        command[0] if shell else list(map(str, command)),
        cwd=cwd,
        env=env,
        shell=shell,
        capture_output=True,
        encoding="utf-8",
        errors="replace",
    )
    said = done.stdout + done.stderr
    assert done.returncode == status, said[-3000:]
    return said


class Machine:
    """A new environment and a new home, with no compiler or other program on the path."""

    def __init__(self, folder, python, *requirements):
        self.folder, self.scripts = folder, folder / "an env" / SCRIPTS
        self.python = self.scripts / "python"
        run(UV, "venv", "--python", python, self.scripts.parent, cwd=folder)
        run(UV, "pip", "install", "--python", self.scripts.parent, *requirements, cwd=folder)
        home = folder / "a home"
        home.mkdir()
        homes = dict.fromkeys(("HOME", "USERPROFILE", "XDG_CACHE_HOME", "LOCALAPPDATA"), str(home))
        self.settings = OUTSIDE | homes | {"PATH": str(self.scripts), "UV": UV}

    def code(self, text, status=0):
        return run(self.python, "-c", text, cwd=self.folder, env=self.settings, status=status)

    def demo(self, out, **settings):
        command = self.scripts / "bayes-issa", "demo", "--out", out
        said = run(*command, cwd=self.folder, env=self.settings | settings)
        with rasterio.open(self.folder / out / "ud.tif") as raster:
            assert np.nansum(raster.read(1)) == pytest.approx(1, abs=1e-5)
        summary = pd.read_csv(self.folder / out / "summary.csv").set_index(["level", "term"])
        for term, true in {"elev": -0.004, "cover[forest]": 0.8}.items():
            found = summary.sort_index().loc["population", term].squeeze()
            assert found["lower"] < true < found["upper"]
            assert found["lower"] * found["upper"] > 0
        assert "The sampler converged" in (self.folder / out / "report.html").read_text("utf-8")
        assert "The report lacks" not in said
        return said


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    """The sdist, and the wheel that is built from it."""
    folder = tmp_path_factory.mktemp("a build")
    run(UV, "build", "--python", sys.executable, "--out-dir", folder, ROOT, cwd=folder)
    return next(folder.glob("*.tar.gz")), next(folder.glob("*.whl"))


@pytest.fixture(scope="module")
def from_wheel(built, tmp_path_factory):
    """Python 3.13, the newest dependencies, and no extras."""
    return Machine(tmp_path_factory.mktemp("from a wheel"), PYTHON_3_13, built[1])


def test_the_wheel_holds_the_package_and_no_more(built):
    with zipfile.ZipFile(built[1]) as wheel:
        names = set(wheel.namelist())
    about = f"bayes_issa-{bi.__version__}.dist-info/"
    own = {path.relative_to(ROOT).as_posix() for path in ROOT.glob("bayes_issa/**/*.*")}
    own = {name for name in own if "__pycache__" not in name}
    assert {"bayes_issa/py.typed", "bayes_issa/report/web/page.html"} < own
    assert {"bayes_issa/report/web/page.css", "bayes_issa/report/web/explorer.js"} < own
    assert {name for name in names if not name.startswith(about)} == own
    assert f"{about}licenses/LICENSE" in names


def test_the_sdist_holds_the_source_and_no_more(built):
    with tarfile.open(built[0]) as sdist:
        tops = {name.split("/")[1] for name in sdist.getnames()}
    about = {"PKG-INFO", "README.md", "LICENSE", "CITATION.cff", "pyproject.toml"}
    assert tops == {"bayes_issa", "models", ".gitignore", *about}


def test_the_demo_from_a_wheel_on_python_3_13_in_a_read_only_install(from_wheel):
    where = "import bayes_issa as bi, sys; print(sys.version); print(bi.__path__[0])"
    version, package = from_wheel.code(where).splitlines()
    assert version.startswith("3.13")
    assert Path(package).is_relative_to(from_wheel.folder.resolve())
    # Permissions do not stop root, but a file in the place of the cache's folder does.
    for module in list(Path(package).rglob("__init__.py")):
        shutil.rmtree(module.with_name("__pycache__"), ignore_errors=True)
        module.with_name("__pycache__").touch()
    said = from_wheel.demo("a demo", PYTHONWARNDEFAULTENCODING="1")
    assert not re.search("^Warning:", said, re.MULTILINE)
    assert not re.search(r"bayes_issa\S*\.py:\d+: \w*Warning", said)
    assert "g++" not in said
    assert any(Path(from_wheel.settings["HOME"]).rglob("*.nbi"))


@pytest.mark.parametrize("extra", EXTRAS)
def test_the_command_that_a_missing_extra_names_installs_it(extra, from_wheel):
    require = f"from bayes_issa.core.extras import require_extra; require_extra('{extra}', 'It')"
    command = re.search("`(.*?)`", from_wheel.code(require, status=1))[1]
    run(command, cwd=from_wheel.folder, shell=True)
    from_wheel.code(require)


def test_the_demo_from_a_git_url_with_the_oldest_dependencies_on_a_plain_cpu(built, tmp_path):
    with tarfile.open(built[0]) as sdist:
        sdist.extractall(tmp_path / "a repository", filter="data")
    repository = next((tmp_path / "a repository").iterdir())
    git = "git", "-c", "user.name=test", "-c", "user.email=", "-c", "commit.gpgsign=false"
    for step in ["init"], ["add", "."], ["commit", "-m", "Test"]:
        run(*git, *step, cwd=repository)
    project = tomllib.loads((repository / "pyproject.toml").read_text("utf-8"))["project"]
    oldest = "--resolution", "lowest-direct", *project["dependencies"]
    machine = Machine(tmp_path, sys.executable, f"git+{repository.as_uri()}", *oldest)
    version = run(machine.scripts / "bayes-issa", "--version", cwd=tmp_path)
    assert version.strip() == f"bayes-issa {bi.__version__}"
    # A generic CPU has no AVX or FMA, and the code page lacks the folder's first letter.
    said = machine.demo("\u0142o\u015b demo", NUMBA_CPU_NAME="generic", PYTHONIOENCODING="cp1252")
    assert r"\u0142o\u015b demo" in said
