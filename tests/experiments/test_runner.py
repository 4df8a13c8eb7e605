import json
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from bayes_issa import BayesIssaError
from bayes_issa.cli.main import main
from bayes_issa.experiments.runner import open_run, recorded_seconds
from tests.experiments.runner_jobs import draw, draw_and_tell
from tests.findings import finds

CASES = [(5, 0.5), "a/b"]


def repeat(out, work=draw, count=7, *, seed=1, stage="stage", settings=None, **options):
    with (
        ThreadPoolExecutor(1) as pool,
        open_run(out, "toy", seed=seed, settings=settings, executor=pool, progress=False) as run,
    ):
        return run.repeat(stage, work, CASES, count, **options)


class Watched:
    """Notes the replicates that it does, and can be stopped at one."""

    def __init__(self, stop_at=None):
        self.done, self.stop_at = [], stop_at

    def __call__(self, task):
        if (task.case, task.index) == self.stop_at:
            raise KeyboardInterrupt
        self.done.append((task.case, task.index))
        return draw(task)


@pytest.fixture
def whole(tmp_path):
    return repeat(tmp_path / "whole")


def test_every_seed_stage_case_and_replicate_has_its_own_numbers(tmp_path, whole):
    runs = [whole, repeat(tmp_path / "a", seed=2), repeat(tmp_path / "b", stage="other")]
    assert len(np.unique([run[case]["values"] for run in runs for case in CASES])) == 3 * 2 * 7 * 2
    assert whole["a/b"]["index"].tolist() == list(range(7))
    assert whole["a/b"]["text"][6] == "xxxxxx"


def test_a_stopped_run_goes_on_from_its_last_batch(tmp_path, whole):
    with pytest.raises(KeyboardInterrupt):
        repeat(tmp_path, Watched(stop_at=("a/b", 4)), batch=3)
    resumed = Watched()
    np.testing.assert_equal(repeat(tmp_path, resumed, batch=2), whole)
    assert resumed.done == [("a/b", index) for index in range(3, 7)]


def test_a_run_is_extended_and_cut_without_doing_anything_twice(tmp_path, whole):
    work = Watched()
    few = repeat(tmp_path, work, 4, batch=3)
    before = recorded_seconds(tmp_path)
    np.testing.assert_equal(repeat(tmp_path, work, 7, batch=3), whole)
    np.testing.assert_equal(repeat(tmp_path, work, 4), few)
    assert len(work.done) == 7 * 2
    assert np.greater(recorded_seconds(tmp_path), before).all()


def test_results_from_other_inputs_are_not_reused(tmp_path):
    work = Watched()
    for given, done in ((np.ones(2), 14), (np.ones(2), 14), (np.ones(2) + 1e-15, 28)):
        repeat(tmp_path, work, given={"median": given})
        assert len(work.done) == done


def test_local_processes_give_the_same_numbers_and_their_time_is_counted(tmp_path, whole):
    with open_run(tmp_path, "toy", seed=1, progress=False) as run:
        found = run.repeat("stage", draw_and_tell, CASES, 7, batch=2)
    for case in CASES:
        np.testing.assert_array_equal(found[case]["values"], whole[case]["values"])
    pids, cores, cpu = (np.hstack([found[c][k] for c in CASES]) for k in ("pid", "cores", "cpu"))
    assert os.getpid() not in pids
    assert set(cores) == {1}
    assert recorded_seconds(tmp_path)[1] > sum(cpu[pids == pid].min() for pid in set(pids))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 2, "settings": {"sizes": (1, 2)}}, "seed is 1 there and 2 here"),
        ({"settings": {"sizes": (1, 3)}}, r"sizes is \[1, 2\] there and \[1, 3\] here"),
        ({}, r"sizes is \[1, 2\] there and None here"),
    ],
)
def test_a_folder_with_other_settings_is_refused_and_left_alone(tmp_path, change, message):
    repeat(tmp_path, settings={"sizes": (1, 2)})
    record = (tmp_path / "run.json").read_text()
    with pytest.raises(BayesIssaError, match=message):
        repeat(tmp_path, **change)
    assert (tmp_path / "run.json").read_text() == record


def test_a_damaged_batch_is_named_and_made_again_once_deleted(tmp_path, whole):
    path = next((tmp_path / "whole").rglob("000003-*.npz"))
    path.write_bytes(path.read_bytes()[:100])
    with pytest.raises(BayesIssaError, match=r"000003-000004\.npz' is damaged"):
        repeat(tmp_path / "whole")
    path.unlink()
    np.testing.assert_equal(repeat(tmp_path / "whole", batch=5), whole)


def test_batches_of_unknown_origin_are_refused(tmp_path):
    repeat(tmp_path)
    (tmp_path / "run.json").write_text(json.dumps({"another": "program"}))
    with pytest.raises(BayesIssaError, match="not the record of an experiment"):
        repeat(tmp_path)
    (tmp_path / "run.json").unlink()
    with pytest.raises(BayesIssaError, match="to say what made it"):
        repeat(tmp_path)


@pytest.mark.parametrize(
    ("work", "message"),
    [
        (lambda task: {"a": np.zeros(task.index)}, "same names and shapes"),
        (lambda _: {"a": None}, "'a' cannot be stored"),
    ],
)
def test_results_that_cannot_be_stored_are_refused(tmp_path, work, message):
    with pytest.raises(BayesIssaError, match=message):
        repeat(tmp_path, work)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--replicates", "0"], "--replicates=0 must be"),
        (["--seed", "-1"], "--seed=-1 must be"),
        ([], "experiment is 'toy' there and 'estimability' here"),
    ],
)
def test_the_command_refuses(tmp_path, capsys, options, message):
    repeat(tmp_path)
    assert main(["experiment", "estimability", "--out", str(tmp_path), *options]) == 1
    assert message in " ".join(capsys.readouterr().err.split())


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "bayes_issa", "experiment", "paper", "-h"]
    shown = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--scheduler" in shown.stdout
    assert "bayes_issa.cli.commands.experiment" in shown.stderr
    assert "numpy" not in shown.stderr


def test_results_without_a_record_are_set_aside_whatever_their_dates(tmp_path):
    def start():
        with open_run(tmp_path, "toy", seed=1, results=["a.csv"], executor=object()) as run:
            run.write("a.csv", lambda path: path.write_text("new"))

    start()
    shutil.rmtree(tmp_path / ".bayes-issa")
    (tmp_path / "a.csv").write_text("edited")
    with finds("results-set-aside", names="a.csv"):
        start()
    assert (tmp_path / "earlier_results" / "a.csv").read_text() == "edited"
    assert (tmp_path / "a.csv").read_text() == "new"
