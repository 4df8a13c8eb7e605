"""Counts that cannot be held or waited for are refused at once, with a value that can."""

import re
import subprocess
import sys
import tracemalloc

import pytest

import bayes_issa as bi
from bayes_issa.core import room
from tests.design.herd import CENTRE, landscape, steps_of, walk
from tests.fit.choices import quietly

START, QUIET = (CENTRE.real, CENTRE.imag), {"seed": 1, "progress": False}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    land = landscape(tmp_path_factory.mktemp("land"))
    steps = steps_of(*(walk(name, 100) for name in "abc"))
    model = bi.Model(bi.make_strata(steps, land, controls=5, seed=1), "elev", pooling="none")
    fit = quietly(model.fit, method="ml", **QUIET)
    ud = lambda **counts: fit.ud(land, level="a", **counts, **QUIET)  # noqa: E731
    return {
        "controls": lambda n: bi.make_strata(steps, land, controls=n, seed=1),
        "draws of ml": lambda n: model.fit(method="ml", draws=n, **QUIET),
        "draws": lambda n: model.fit(draws=n, **QUIET),
        "tune": lambda n: model.fit(tune=n, **QUIET),
        "chains": lambda n: model.fit(chains=n, **QUIET),
        "steps": lambda n: ud(steps=n, start=START),
        "walker_steps": lambda n: ud(walker_steps=n, engine="simulator"),
        "steps of paths": lambda n: fit.simulate(land, level="a", steps=n, paths=2, seed=1),
        "paths": lambda n: fit.simulate(land, level="a", steps=5, paths=n, seed=1),
        "paths of a process": lambda n: bi.Process(
            {"elev": 0.0}, step_length=bi.Gamma(2, 50)
        ).simulate(land, start=START, steps=5, paths=n, seed=1),
        "draws of a check": lambda n: bi.predictive_check(fit, land, draws=n, seed=1),
        "draws of calibration": lambda n: bi.habitat_calibration(fit, draws=n, seed=1),
        "panels": lambda n: bi.lineup(fit, land, panels=n, seed=1),
        "studies": lambda n: bi.estimability(fit, land, animals=3, steps=50, studies=n, seed=1),
    }


def advised(call, name, count):
    with pytest.raises(bi.BayesIssaError, match=f"^{name}={count:,} would") as caught:
        call(count)
    return int(re.search(rf"Use {name}=(\d+) or fewer", str(caught.value))[1])


@pytest.mark.parametrize("count", [10**12, 10**400], ids=["huge", "past any float"])
def test_every_huge_count_is_refused(study, count):
    for label, call in study.items():
        assert advised(call, label.split()[0], count) < 10**10, label


@pytest.mark.parametrize("label", ["controls", "draws of ml", "steps of paths"])
def test_the_advised_count_fits_and_the_estimate_is_near_the_peak(study, label, monkeypatch):
    call, space = study[label], 240e6
    quietly(call, 100)  # so that nothing is compiled below
    monkeypatch.setattr(room, "usable_bytes", lambda: space)
    count = advised(call, label.split()[0], 10**8)
    tracemalloc.start()
    try:
        quietly(call, count)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    # The estimate for the advised count is an eighth to a quarter of the space.
    assert space / 16 < peak < space / 2


def test_what_just_fits_passes_and_only_the_culprit_is_blamed(monkeypatch):
    monkeypatch.setattr(room, "usable_bytes", lambda: 8 * 10**9)

    def ask(draws):
        room.require_room(
            lambda draws, chains: (1000 * draws * chains, 0), draws=(draws, 1000), chains=(8, 4)
        )

    ask(10**6)
    message = (
        "draws=1,100,000 would need about 8.8 GB of memory, but this process may use 8 GB. "
        "Use draws=200000 or fewer."
    )
    with pytest.raises(bi.BayesIssaError, match=f"^{message}$"):
        ask(1_100_000)


def test_what_needs_no_memory_may_still_take_too_long():
    with pytest.raises(bi.BayesIssaError, match=r"at least 1,000 days of computing. Use n=3000 or"):
        room.require_room(lambda n: (0, n), n=(86_400_000, 1))


@pytest.mark.parametrize(
    ("own", "file"),
    [("0::/job/step", "job/memory.max"), ("4:memory:/job", "memory/memory.limit_in_bytes")],
)
def test_a_containers_limit_counts(own, file, tmp_path, monkeypatch):
    (tmp_path / "own").write_text(f"3:cpu:/\n{own}\n")
    (tmp_path / file).parent.mkdir()
    (tmp_path / file).write_text("1000\n")
    (tmp_path / "memory.max").write_text("max\n")
    assert room.usable_bytes() > 10**6
    monkeypatch.setattr(room, "_GROUPS", tmp_path)
    monkeypatch.setattr(room, "_OWN_GROUPS", tmp_path / "own")
    assert room.usable_bytes() < 1000


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux enforces ulimit -v.")
def test_a_ulimit_counts():
    script = """
import resource, psutil
from bayes_issa.core.room import usable_bytes
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 10**8,) * 2)
print(usable_bytes())
"""
    found = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True)
    assert int(found.stdout) == pytest.approx(10**8, rel=0.05)
