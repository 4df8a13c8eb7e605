"""Independent pieces of work on any executor: local threads, processes, or a Dask cluster."""

import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent import futures
from contextlib import contextmanager
from contextvars import copy_context
from typing import Any

from bayes_issa.core.cores import core_count, ready_for_threads
from bayes_issa.core.errors import BayesIssaError
from bayes_issa.core.extras import require_extra
from bayes_issa.core.findings import Finding, FindingKind, heard, warn
from bayes_issa.core.remote import AHEAD, in_order, is_client, on_dask, on_processes, worker_count

# A `concurrent.futures.Executor`, a `distributed.Client`, or None for the local cores.
type Executor = Any

NO_WORKERS = FindingKind(
    "no-workers",
    "note",
    "run",
    "The scheduler at '{address}' has no workers yet. The work will wait for one.",
    "Start some, or stop with Ctrl-C.",
)

_CONNECT_SECONDS = 10
_just_started = threading.Event()
_busy: set[int] = set()  # the threads that are working on an item


def map_on[T, R](
    function: Callable[[T], R], items: Iterable[T], executor: Executor = None
) -> Iterator[R]:
    """Yield results in order, with a few for each worker in flight at a time.

    Put large inputs in `function`, as a `functools.partial` or an object that can be called: it
    travels to each worker process about once, and its threads share it. It should release the
    GIL, take its random numbers from its item, and return what it would warn of.
    """
    require_executor(executor)
    if executor is None:
        if len(_busy) >= (workers := core_count()) and threading.get_ident() in _busy:
            yield from map(function, items)  # more threads would only take turns
            return
        with futures.ThreadPoolExecutor(workers) as pool:
            yield from map_on(function, items, pool)
    elif isinstance(executor, futures.ThreadPoolExecutor):
        with ready_for_threads():
            window = AHEAD * worker_count(executor)
            yield from in_order(
                lambda item: executor.submit(copy_context().run, _counted, function, item),
                items,
                lambda: window,
            )
    elif is_client(executor):
        yield from on_dask(executor, function, items)
    else:
        yield from on_processes(executor, function, items)


def _counted[T, R](function: Callable[[T], R], item: T) -> R:
    _busy.add(thread := threading.get_ident())
    try:
        return function(item)
    finally:
        _busy.discard(thread)


def map_large[T, R](function: Callable[[T], R], items: Iterable[T]) -> Generator[R]:
    """`map_on` for work that takes much memory, and so two at a time however many the cores.

    A map spreads its own draws over all cores. A second fills the time in which it cannot.
    """
    with futures.ThreadPoolExecutor(min(core_count(), 2)) as pool:
        yield from map_on(function, items, pool)


def later[T](
    submit: Callable[..., Any], work: Callable[..., T], *arguments: Any
) -> Callable[[], T]:
    """Queue work on a pool. Give a function that waits for it, and then gives its warnings."""

    def result() -> T:
        made, findings = future.result()
        for finding in findings:
            warn(finding)
        return made

    future = submit(_with_findings, work, *arguments)
    return result


def _with_findings[T](work: Callable[..., T], *arguments: Any) -> tuple[T, list[Finding]]:
    with heard() as findings:
        return work(*arguments), findings


def require_executor(executor: Executor) -> None:
    """Refuse what cannot take work."""
    if not (executor is None or isinstance(executor, futures.Executor) or is_client(executor)):
        raise BayesIssaError(
            f"executor={executor!r} must be a concurrent.futures executor, such as "
            "ProcessPoolExecutor(8), or a Dask client, such as Client('tcp://host:8786')."
        )
    if is_client(executor) and (executor.asynchronous or executor.status != "running"):
        state = "asynchronous" if executor.asynchronous else executor.status
        raise BayesIssaError(f"The Dask client is {state}. Give an ordinary one that is running.")


@contextmanager
def connected(address: str | None) -> Iterator[Executor]:
    """Yield a client of the Dask scheduler at an address, or None without one."""
    if address is None:
        yield None
        return
    require_extra("cluster", "A Dask scheduler")
    from distributed import Client

    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise BayesIssaError(
            f"No Dask scheduler answers at '{address}' ({error}). Give the address that "
            "`dask scheduler` printed, such as tcp://host:8786."
        ) from error
    with client:
        if not client.nthreads():
            warn(NO_WORKERS(address=address))
        yield client


@contextmanager
def local_processes(executor: Executor) -> Iterator[Executor]:
    """Yield the executor or, for None, a process for each core, for work that holds the GIL."""
    if executor is not None:
        yield executor
        return
    pool = futures.ProcessPoolExecutor(core_count(), multiprocessing.get_context("spawn"), _start)
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)


def cpu_timer() -> Callable[[], float]:
    """Start timing this worker. One of our own processes counts its start-up too, once."""
    # A worker that is one of several threads must not count the others.
    alone = threading.current_thread() is threading.main_thread()
    clock = time.process_time if alone else time.thread_time
    began = 0.0 if _just_started.is_set() else clock()
    _just_started.clear()
    return lambda: clock() - began


def _start() -> None:
    _just_started.set()
    os.environ["LOKY_MAX_CPU_COUNT"] = "1"  # read by `core_count`: the other cores are taken
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # Ctrl-C ends it at once, with no traceback
    end_with_parent()


def end_with_parent(end: Callable[[int], object] = os._exit) -> None:
    """Have a worker process end when the one that started it does, even if that is killed."""

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            end(1)

    threading.Thread(target=watch, daemon=True).start()
