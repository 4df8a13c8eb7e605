"""Independent pieces of work on the local cores."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor

import joblib
from threadpoolctl import threadpool_limits


def core_count() -> int:
    """Count the cores that this process may use, respecting container limits."""
    return int(joblib.cpu_count())


def parallel_map[T, R](function: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
    """Yield results in order. The work runs in threads, so it should release the GIL."""
    with threadpool_limits(limits=1, user_api="blas"):
        pool = ThreadPoolExecutor(core_count())
        try:
            yield from pool.map(function, items)
        finally:
            pool.shutdown(cancel_futures=True)
