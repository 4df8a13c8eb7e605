"""The local cores: how many there are, and how threads share them."""

import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import lru_cache

import joblib
import numpy as np
from scipy import special
from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_users, _held = list[None](), ExitStack()


def core_count() -> int:
    """Count the cores that this process may use, respecting container limits."""
    return int(joblib.cpu_count())


@lru_cache(maxsize=1)
def _libraries(modules: int) -> ThreadpoolController:
    """The search takes 10 ms, and only an import can add to what it finds."""
    return ThreadpoolController()


@contextmanager
def ready_for_threads() -> Iterator[None]:
    """Hold BLAS to one thread, as threaded sums round differently. The last user lifts that.

    It also puts back the filters of warnings. Libraries silence all for a moment, and two threads
    that do so together can leave them so.
    """
    with _lock:
        # ArviZ leaves JAX to be loaded at SciPy's first look at an array, which fails if two
        # threads get there together.
        special.logsumexp(np.zeros(2))
        if not _users:
            _held.enter_context(_libraries(len(sys.modules)).limit(limits=1, user_api="blas"))
            _held.enter_context(warnings.catch_warnings())
        _users.append(None)
    try:
        yield
    finally:
        with _lock:
            _users.pop()
            if not _users:
                _held.close()
