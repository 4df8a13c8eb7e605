"""The second process of a run."""

import json
import multiprocessing.connection
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd
import pytest

import bayes_issa as bi
from bayes_issa.cli.aide import aide
from bayes_issa.core.cores import core_count
from bayes_issa.core.findings import heard
from tests.core import jobs


def test_work_shares_one_copy_and_gives_its_warnings_and_errors_here():
    with aide("tests.core.jobs", apart=True) as second:
        second.share(notes := [])
        first, again = second.later(jobs.note, "a"), second.later(jobs.note, "b")
        refused = second.later(jobs.refuse_in_two_ways)
        with heard() as findings:
            (process, _), (_, kept) = first(), again()
        with pytest.raises(bi.BayesIssaError, match="in Python") as caught:
            refused()
    assert process != os.getpid()
    assert (notes, kept) == ([], ["a", "b"])
    assert [finding.values["address"] for finding in findings] == ["a", "b"]
    assert caught.value.in_model_file == "in a file"


def test_the_work_of_a_process_that_was_killed_is_done_here():
    with aide("tests.core.jobs", apart=True) as second, heard():
        second.share([])
        second.later(jobs.wait_in_a_folder, os.devnull)
        queued = second.later(jobs.note, "a")
        for process in multiprocessing.active_children():
            process.kill()
        assert queued() == (os.getpid(), ["a"])
        assert second.later(jobs.note, "b")() == (os.getpid(), ["a", "b"])


def test_work_that_fails_only_there_is_done_here(capsys):
    with aide("tests.core.jobs", apart=True) as second:
        second.share([])
        assert second.later(jobs.fail_apart, os.getpid())() == "done"
    assert "MemoryError" in capsys.readouterr().err


def test_without_room_for_a_copy_the_work_is_done_here(monkeypatch):
    monkeypatch.setattr("bayes_issa.cli.aide.usable_bytes", lambda: 10**6)
    with aide("tests.core.jobs", apart=True) as second, heard():
        second.share([])
        assert second.later(jobs.note, "a")() == (os.getpid(), ["a"])
        assert not multiprocessing.active_children()


def test_an_interrupt_ends_the_work_and_leaves_no_files(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))

    def interrupted():
        with aide("tests.core.jobs", apart=True) as second:
            second.share([])
            second.later(jobs.wait_in_a_folder, "draws")
            while not list(tmp_path.rglob("draws")):
                time.sleep(0.01)
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert not multiprocessing.active_children()
    assert not list(tmp_path.iterdir())


def test_a_process_that_is_told_to_end_removes_its_files(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with aide("tests.core.jobs", apart=True) as second:
        second.share([])
        second.later(jobs.wait_in_a_folder, "draws")
        while not list(tmp_path.rglob("draws")):
            time.sleep(0.01)
        (process,) = multiprocessing.active_children()
        process.terminate()
        multiprocessing.connection.wait([process.sentinel])
        assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_two_processes_give_the_results_of_one(demo, tmp_path):
    line = [sys.executable, "-m", "bayes_issa", "run", demo / "model.toml", "--out", tmp_path]
    settings = os.environ | {"PYTHONPATH": str(Path(bi.__file__).parents[1])}
    said = subprocess.run(line, capture_output=True, text=True, check=True, env=settings).stderr
    assert "second process" in said or core_count() == 1
    assert "second process failed" not in said
    for name in "home_ranges.csv", "home_range_overlap.csv", "ud_isopleths.csv":
        pd.testing.assert_frame_equal(pd.read_csv(tmp_path / name), pd.read_csv(demo / name))
    two, one = (json.loads((out / "report_parts.json").read_text()) for out in (tmp_path, demo))
    for key in "warnings", "checks", "maps":
        assert two[key] == one[key]
