"""The disk cache of compiled kernels, tried on a copy of the package in new processes."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import bayes_issa as bi
from bayes_issa.model.likelihood import jit

SCRIPT = """
import numpy as np
from bayes_issa.model.likelihood import blocks, kernels

packed = blocks.pack([np.log([1, 3])], 1, None, np.array([2]), np.array([0]))
total = kernels.sweep_draws(np.ones((1, 1, 1), np.float32), packed.values, packed.table)
print(np.exp(total.item()), len(kernels.sweep_draws.stats.cache_hits))
"""


def test_every_file_of_kernels_is_in_the_digest():
    package = Path(bi.__file__).parent
    listed = {path for pattern in jit.KERNEL_FILES for path in package.glob(f"{pattern}.py")}
    decorators = re.compile(r"likelihood\.jit import [^A-Z\n]*\b(kernel|inner_kernel|inlined)\b")
    using = {path for path in package.rglob("*.py") if decorators.search(path.read_text())}
    assert using
    assert using <= listed


@pytest.fixture
def install(tmp_path):
    folder = tmp_path / "site"
    skipped = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(bi.__file__).parent, folder / "bayes_issa", ignore=skipped)
    return folder


def start(install):
    home = str(install.parent / "home")
    environment = os.environ | {"HOME": home, "XDG_CACHE_HOME": home, "NUMBA_CACHE_DIR": ""}
    command = [sys.executable, "-c", SCRIPT]
    return subprocess.Popen(command, cwd=install, env=environment, stdout=subprocess.PIPE)


def result(process):
    """The used step's probability, and whether the kernel came from the cache."""
    probability, hits = process.communicate()[0].split()
    return round(float(probability), 5), bool(int(hits))


@pytest.mark.slow
def test_two_processes_fill_the_cache_and_a_changed_kernel_does_not_use_it(install):
    assert [result(p)[0] for p in [start(install), start(install)]] == [0.25, 0.25]
    assert result(start(install)) == (0.25, True)
    # numba itself would not notice a change to this file, which the kernel only imports.
    simd = install / "bayes_issa" / "model" / "likelihood" / "simd.py"
    simd.write_text(simd.read_text().replace("_all(1 / math.log(2))", "_all(2 / math.log(2))"))
    assert result(start(install)) == (0.3, False)


@pytest.mark.slow
def test_an_install_that_cannot_be_written_to_caches_in_the_users_folder_or_not_at_all(install):
    # Permissions do not stop root, but a file in the folder's place does.
    (install / "bayes_issa" / "model" / "likelihood" / "__pycache__").touch()
    assert result(start(install)) == (0.25, False)
    assert result(start(install)) == (0.25, True)
    shutil.rmtree(install.parent / "home")
    (install.parent / "home").touch()
    assert result(start(install)) == (0.25, False)
