"""The local cores: how many there are, and how threads share them."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import joblib
import numpy as np
from scipy import special
from threadpoolctl import threadpool_limits

_lock = threading.Lock()
_blas_users: list[Any] = []


def core_count() -> int:
    """Count the cores that this process may use, respecting container limits."""
    return int(joblib.cpu_count())


@contextmanager
def ready_for_threads() -> Iterator[None]:
    """Hold BLAS to one thread, as threaded sums round differently. The last user lifts that."""
    with _lock:
        # ArviZ leaves JAX to be loaded at SciPy's first look at an array, which fails if two
        # threads get there together.
        special.logsumexp(np.zeros(2))
        _blas_users.append(_blas_users[0] if _blas_users else threadpool_limits(1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            limits = _blas_users.pop()
            if not _blas_users:
                limits.restore_original_limits()
