"""How `map_on` sends work to other processes and to a Dask cluster, and keeps it in order."""

import importlib.metadata
import pickle
import sys
import threading
import uuid
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent import futures
from itertools import islice
from typing import Any

from bayes_issa.core.cores import core_count, ready_for_threads
from bayes_issa.core.errors import BayesIssaError

# Results that may be waiting or under way, for each worker.
AHEAD = 4
# Dask warns of larger tasks.
_CHUNK_BYTES = 2**22
_KEPT_FUNCTIONS = 2

_lock = threading.Lock()
_functions: dict[str, Callable[[Any], Any]] = {}


class _NotHereError(Exception):
    """The worker has not been sent the function."""


def is_client(executor: object) -> bool:
    """Whether this is a Dask client. Dask is not imported to find out."""
    distributed = sys.modules.get("distributed")
    return distributed is not None and isinstance(executor, distributed.Client)


def worker_count(executor: futures.Executor) -> int:
    """Executors have no public count, but the usual ones keep it under one of these names."""
    counts = (getattr(executor, name, None) for name in ("_max_workers", "num_workers"))
    return next((count for count in counts if isinstance(count, int)), max(core_count(), 16))


def in_order(
    submit: Callable[[Any], Any],
    items: Iterable[Any],
    window: Callable[[], int],
    wait: Callable[[deque[Any]], None] = lambda _: None,
) -> Generator[Any]:
    """Yield the items' results, with no more than `window` of them under way."""
    pending: deque[Any] = deque()
    items = iter(items)
    try:
        while True:
            pending.extend(map(submit, islice(items, max(window() - len(pending), 0))))
            if not pending:
                return
            wait(pending)
            result = pending[0].result()
            pending.popleft()
            yield result
    finally:
        for future in pending:
            future.cancel()


def on_processes(
    executor: futures.Executor, function: Callable[[Any], Any], items: Iterable[Any]
) -> Iterator[Any]:
    """Tasks cannot be aimed at a worker, so one that lacks the function says so and is sent it."""
    packed, token, workers = _packed(function), uuid.uuid4().hex, worker_count(executor)
    tasks: dict[futures.Future[Any], bytes] = {}

    def submit(task: bytes, whole: bool) -> futures.Future[Any]:
        future = executor.submit(_run, token, packed if whole else None, task)
        tasks[future] = task
        return future

    def wait(pending: deque[futures.Future[Any]]) -> None:
        while True:
            for index, future in enumerate(list(pending)):
                if future in tasks and future.done():
                    task = tasks.pop(future)
                    if isinstance(future.exception(), _NotHereError):
                        pending[index] = submit(task, whole=True)
            if pending[0] not in tasks:
                return
            futures.wait(tasks, return_when=futures.FIRST_COMPLETED)

    try:
        yield from in_order(
            lambda pair: submit(pickle.dumps(pair[1]), whole=pair[0] < workers),
            enumerate(items),
            lambda: AHEAD * workers,
            wait,
        )
    except futures.BrokenExecutor as error:
        raise BayesIssaError(
            "A worker of the executor ended, which breaks it. If it ran out of memory, use fewer "
            "workers. A script must start its processes under `if __name__ == '__main__':`."
        ) from error


def on_dask(client: Any, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
    """The function goes to the cluster once, and each task refers to it."""
    from distributed import KilledWorker

    packed = _packed(function)
    # Unlike scattered data, a task's result is made again if its workers are lost.
    chunks = (packed[at : at + _CHUNK_BYTES] for at in range(0, len(packed), _CHUNK_BYTES))
    shared = client.submit(_joined, *(client.submit(bytes, c, pure=False) for c in chunks))
    token = uuid.uuid4().hex
    try:
        yield from in_order(
            lambda item: client.submit(_run, token, shared, pickle.dumps(item), pure=False),
            items,
            lambda: AHEAD * max(sum(client.nthreads().values()), 4),
        )
    except KilledWorker as error:
        raise BayesIssaError(
            "One piece of work ended several Dask workers in turn, most likely for lack of "
            "memory. Give each worker more memory or fewer threads."
        ) from error


def _joined(*chunks: bytes) -> bytes:
    return b"".join(chunks)


def _packed(function: Callable[[Any], Any]) -> bytes:
    return pickle.dumps((_version(), pickle.dumps(function, pickle.HIGHEST_PROTOCOL)))


def _version() -> str:
    return importlib.metadata.version("bayes-issa")


def _run(token: str, packed: bytes | None, task: bytes) -> Any:
    """Do one piece of work, on a worker."""
    with _lock:
        if token not in _functions:
            if packed is None:
                raise _NotHereError
            version, pickled = pickle.loads(packed)
            if version != _version():
                raise BayesIssaError(
                    f"A worker has bayes_issa {_version()}, but this program has {version}. "
                    "Install the same version on every machine."
                )
            for old in list(_functions)[: 1 - _KEPT_FUNCTIONS]:
                del _functions[old]
            _functions[token] = pickle.loads(pickled)
        function = _functions[token]
    item = pickle.loads(task)
    with ready_for_threads():
        return function(item)
