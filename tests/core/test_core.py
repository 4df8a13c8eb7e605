import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import bayes_issa as bi
from bayes_issa.core.arrays import quantiles
from bayes_issa.core.atomic import atomic_path
from bayes_issa.core.cores import core_count
from bayes_issa.core.dropped import count_dropped, join_dropped
from bayes_issa.core.errors import quoted, require_choice, require_count, require_number
from bayes_issa.core.findings import passed_on, sized
from bayes_issa.core.parallel import NO_WORKERS, map_on
from bayes_issa.core.progress import progress_bar
from bayes_issa.core.seeds import resolve_seed, stream


def test_a_write_replaces_the_file_only_when_it_ends(tmp_path):
    target = tmp_path / "new" / "map.tif"
    with atomic_path(target) as path:
        path.write_text("first")
        assert (path.suffix, target.exists()) == (".tif", False)

    def interrupted():
        with atomic_path(target) as path:
            path.write_text("half")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert [file.read_text() for file in target.parent.iterdir()] == ["first"]


@pytest.mark.parametrize(("name", "message"), [("", "is a folder"), ("file/a", "Could not write")])
def test_a_path_that_cannot_be_written_is_explained(tmp_path, name, message):
    (tmp_path / "file").touch()
    with pytest.raises(bi.BayesIssaError, match=message), atomic_path(tmp_path / name):
        pass


def test_counts_keep_their_order_and_types():
    none = count_dropped([], "unused", "fix")
    table = join_dropped(count_dropped(["b", "a", "b"], "why", "step"), none)
    assert table.to_numpy().tolist() == [["a", "why", "step", 1], ["b", "why", "step", 2]]
    assert join_dropped().dtypes.equals(table.dtypes)


def test_a_stream_depends_on_its_seed_and_names_alone():
    keys = [(1, "a", 11), (1, "a1", 1), (2, "a", 11), (1, "a", 11)]
    first, *others, again = (stream(*key).random() for key in keys)
    assert first == again
    assert first not in others
    assert resolve_seed(0) == 0
    assert len({resolve_seed(None) for _ in range(3)}) > 1


@pytest.mark.parametrize("value", [True, 2.0, "2", 0, None])
def test_what_is_no_count(value):
    with pytest.raises(bi.BayesIssaError, match="must be a whole number"):
        require_count("n", value)


@pytest.mark.parametrize("value", [True, "2", np.nan, np.inf, 0])
def test_what_is_no_positive_number(value):
    with pytest.raises(bi.BayesIssaError, match=r"x=.* must be"):
        require_number("x", value, positive=True)


def test_messages_suggest_and_shorten():
    with pytest.raises(bi.BayesIssaError, match="Did you mean 'gamma'"):
        require_choice("family", "Gama", ["gamma", None])
    assert quoted("abacd", most=2) == "'a', 'b' and 2 more"


def test_a_warning_points_at_the_callers_line():
    table = {"step_id_": [1, 1, 2, 2], "case_": [1, 0, 1, 0], "id": ["a", "a", "A ", "A "]}
    with pytest.warns(bi.BayesIssaWarning) as caught:
        bi.read_strata(pd.DataFrame(table))
    assert caught[0].filename == __file__


def test_parallel_results_come_in_the_order_given():
    second_done = threading.Event()

    def work(item):
        if item == 0 and core_count() > 1:
            second_done.wait()
        second_done.set()
        return 1 / (2 - item)

    results = map_on(work, range(3))
    assert [next(results), next(results)] == [0.5, 1]
    with pytest.raises(ZeroDivisionError):
        next(results)


@pytest.mark.parametrize("show", [True, False])
def test_progress_never_goes_to_standard_output(capsys, show):
    with progress_bar("Counting", 3, show=show) as done:
        done(3)
    printed = capsys.readouterr()
    assert (printed.out, "Counting" in printed.err) == ("", show)


def test_a_finding_keeps_a_size_of_zero():
    finding = sized(NO_WORKERS(address="here"), 0.0)
    assert passed_on(finding, "Also: ").size == bi.Finding.from_data(finding.to_data()).size == 0


@pytest.mark.parametrize("count", [1, 2, 7, 80])
@pytest.mark.parametrize("method", ["linear", "weibull"])
def test_quantiles_are_numpys(count, method):
    draws = np.random.default_rng(1).normal(size=(count, 3, 4))
    draws[0, 0, 0], shares = np.nan, [0, 0.025, 0.5, 0.9, 1]
    kept, found = draws.copy(), quantiles(draws, shares, weibull=method == "weibull")
    np.testing.assert_allclose(found, np.quantile(draws, shares, axis=0, method=method), atol=1e-14)
    np.testing.assert_array_equal(draws, kept)


def test_threads_that_silence_warnings_together_do_not_leave_them_silenced():
    entered, before = [threading.Event() for _ in range(3)], list(warnings.filters)

    def silence(turn):  # the second enters after the first, and leaves after it too
        assert not turn or entered[0].wait(10)
        with warnings.catch_warnings(action="ignore"):
            entered[turn].set()
            assert entered[turn + 1].wait(10)
        entered[2].set()

    with ThreadPoolExecutor(2) as pool:
        list(map_on(silence, [0, 1], pool))
    assert warnings.filters == before


def test_work_within_work_starts_threads_only_while_a_core_is_idle(monkeypatch):
    monkeypatch.setattr("bayes_issa.core.parallel.core_count", lambda: 2)

    def stays_here(meeting):
        meeting.wait(10)
        threads = set(map_on(lambda _: threading.get_ident(), range(3)))
        meeting.wait(10)
        return threads == {threading.get_ident()}

    assert list(map_on(stays_here, [threading.Barrier(2)] * 2)) == [True, True]
    assert list(map_on(stays_here, [threading.Barrier(1)])) == [False]


def test_imports_leave_nothing_to_search_and_frozen_objects_frozen():
    code = """
import gc
from bayes_issa.core.importing import quick_imports
with quick_imports():
    made = [[] for _ in range(50_000)]
assert len(gc.get_objects(generation=2)) > len(made)
gc.freeze()
with quick_imports():
    more = [[] for _ in made]
assert gc.get_freeze_count() > len(made) and gc.isenabled()
"""
    subprocess.run([sys.executable, "-c", code], check=True)
