"""A second process for a run. Threads would take turns, since ranges and plots hold the GIL."""

import gc
import importlib
import multiprocessing
import os
import pickle
import shutil
import signal
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import psutil

from bayes_issa.cli.messages import say
from bayes_issa.core.atomic import writing_to
from bayes_issa.core.errors import BayesIssaError
from bayes_issa.core.importing import OBJECTS_A_SEARCH, quick_imports
from bayes_issa.core.parallel import end_with_parent, later
from bayes_issa.core.room import usable_bytes

# The aide comes to hold as much as this process, and each still has its own work to do.
_ROOM_NEEDED = 4

_packed: list[bytes] = []


class Aide:
    """Does work in the order given. Without a process, each piece is done when it is asked for."""

    def __init__(self, pool: ProcessPoolExecutor | None = None) -> None:
        self._pool, self._shared = pool, tuple[Any, ...]()
        self._others = set(multiprocessing.active_children())

    @property
    def is_apart(self) -> bool:
        """Whether it has a process."""
        return self._pool is not None

    def dismiss(self) -> None:
        """End its process, whatever that is doing."""
        if self._pool:
            for process in set(multiprocessing.active_children()) - self._others:
                process.kill()
            self._pool.shutdown()
        self._pool = None

    def prepare(self, work: Callable[[], object]) -> None:
        """Do work that only makes later work quicker, if there is a process to be spared."""
        if self._pool:
            with suppress(BrokenProcessPool):
                self._pool.submit(work)

    def share(self, *shared: Any) -> None:
        """Give, once, the first arguments of all `later` work, of which it keeps one copy."""
        self._shared = shared
        if usable_bytes() < _ROOM_NEEDED * psutil.Process().memory_info().rss:
            self.dismiss()
        if self._pool:  # the pool would pickle them in a thread, while this one changes them
            self.prepare(partial(_keep, pickle.dumps(shared)))

    def later[T](self, work: Callable[..., T], *arguments: Any) -> Callable[[], T]:
        """Give a function that waits for the work, and then gives its warnings."""
        here = partial(work, *self._shared, *arguments)

        def result() -> T:
            try:
                if self._pool:
                    return _taken(apart())
            except BayesIssaError:
                raise
            except Exception as error:  # as when the system ends a process for lack of memory
                say(f"The second process failed ({type(error).__name__}), so this one goes on.")
                self.dismiss()
            return here()

        if self._pool:
            with suppress(BrokenProcessPool):
                apart = later(self._pool.submit, _to_file, work, *arguments)
                return result
        return here


@contextmanager
def aide(module: str, *, apart: bool) -> Iterator[Aide]:
    """One for the work of a module. It is killed at the end, and we remove its temporary files."""
    if not apart:
        yield Aide()
        return
    with writing_to(Path(tempfile.gettempdir())):
        folder = tempfile.TemporaryDirectory(prefix="bayes-issa-")
    context = multiprocessing.get_context("spawn")
    second = Aide(ProcessPoolExecutor(1, context, _start, (folder.name, module)))
    with folder:
        try:
            second.prepare(int)  # which starts it
            yield second
        finally:
            second.dismiss()


def _start(folder: str, module: str) -> None:
    def end(*_: object) -> None:
        shutil.rmtree(folder, ignore_errors=True)  # the first process may have been killed too
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the first process answers Ctrl-C
    signal.signal(signal.SIGTERM, end)
    tempfile.tempdir = folder
    end_with_parent(end)
    with quick_imports():
        importlib.import_module(module)
    gc.freeze()
    gc.set_threshold(OBJECTS_A_SEARCH)


def _keep(packed: bytes) -> None:
    _packed.append(packed)


@cache
def _shared() -> tuple[Any, ...]:
    return pickle.loads(_packed.pop())


def _to_file(work: Callable[..., object], *arguments: Any) -> Path:
    """The pool would wait for ever on a large result whose sender was killed half way."""
    made = work(*_shared(), *arguments)
    with tempfile.NamedTemporaryFile(delete=False) as file:
        pickle.dump(made, file)
    return Path(file.name)


def _taken(path: Path) -> Any:
    with path.open("rb") as file:
        made = pickle.load(file)
    path.unlink()
    return made
