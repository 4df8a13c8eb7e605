import multiprocessing
import socket
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor

import pytest

import bayes_issa as bi
from bayes_issa.core import parallel, remote
from bayes_issa.core.parallel import connected, map_on
from tests.core.jobs import Scaled, end_process

SPAWN = multiprocessing.get_context("spawn")


class CountingPool(ProcessPoolExecutor):
    sent = 0

    def submit(self, function, token, packed, task):
        self.sent += packed is not None
        return super().submit(function, token, packed, task)


class Forgetful(Executor):
    """Each task meets a new worker."""

    def submit(self, function, *arguments):
        remote._functions.clear()
        future = Future()
        try:
            future.set_result(function(*arguments))
        except Exception as error:
            future.set_exception(error)
        return future


def test_processes_get_the_function_a_few_times_however_many_the_items():
    with CountingPool(2, mp_context=SPAWN) as pool:
        results = list(map_on(Scaled(6, ballast=10**6), range(1, 301), pool))
        assert [value for value, _, _ in results] == [6 / item for item in range(1, 301)]
        assert {unpacked for _, _, unpacked in results} == {1}
        assert pool.sent < 30
        with pytest.raises(ZeroDivisionError):
            list(map_on(Scaled(1), [1, 0], pool))
        with pytest.raises(bi.BayesIssaError, match="A worker of the executor ended"):
            list(map_on(end_process, [1], pool))


def test_a_worker_that_lacks_the_function_is_sent_it():
    values = [value for value, _, _ in map_on(Scaled(2), range(1, 100), Forgetful())]
    assert values == [2 / item for item in range(1, 100)]


def test_work_runs_only_a_little_ahead_of_its_reader():
    taken = []
    with ThreadPoolExecutor(2) as pool:
        results = map_on(abs, (taken.append(item) or item for item in range(1000)), pool)
        assert [next(results) for _ in range(3)] == [0, 1, 2]
        results.close()
    assert len(taken) == 2 + 2 * remote.AHEAD


def test_a_worker_of_another_version_is_refused(monkeypatch):
    versions = iter(["0.1"])
    monkeypatch.setattr(remote, "_version", lambda: next(versions, "0.2"))
    with pytest.raises(bi.BayesIssaError, match=r"worker has bayes_issa 0\.2"):
        list(map_on(abs, [1], Forgetful()))


@pytest.mark.parametrize("executor", [4, "tcp://127.0.0.1:8786", ProcessPoolExecutor])
def test_what_is_no_executor(executor):
    with pytest.raises(bi.BayesIssaError, match=r"must be a concurrent\.futures executor"):
        list(map_on(abs, [1], executor))


def test_a_scheduler_that_does_not_answer(monkeypatch):
    monkeypatch.setattr(parallel, "_CONNECT_SECONDS", 0.3)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        with pytest.raises(bi.BayesIssaError, match="No Dask scheduler"), connected(address):
            pass
        monkeypatch.setattr("bayes_issa.core.extras.find_spec", lambda _: None)
        with pytest.raises(bi.BayesIssaError, match=r"\.\[cluster\]"), connected(address):
            pass
