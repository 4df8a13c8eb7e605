"""Threads within a chain, for the cores that the chains leave idle."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from bayes_issa.core.arrays import Floats, Ints
from bayes_issa.model.likelihood.blocks import Blocks
from bayes_issa.model.likelihood.kernels import sweep

# With less to read than this, waking a thread costs more than it saves.
LEAST_BYTES_A_THREAD = 2 * 2**20


@dataclass(frozen=True)
class Sweeper:
    """`kernels.log_likelihood` in parts, of which the caller's thread does the first."""

    _pool: ThreadPoolExecutor
    _parts: list[Ints]

    def __call__(
        self, beta: Floats, choices: Ints, values: Floats, _: Ints
    ) -> tuple[Floats, Floats]:
        pointwise, gradients = np.empty(len(choices)), np.zeros((len(self._parts), *beta.shape))

        def do(part: int) -> None:
            sweep(beta, choices, np.empty(0), values, self._parts[part], pointwise, gradients[part])

        others = [self._pool.submit(do, part) for part in range(1, len(self._parts))]
        do(0)
        for other in others:
            other.result()
        return pointwise, gradients.sum(axis=0)


@contextmanager
def sweeper_for(blocks: Blocks, chains: int, cores: int) -> Iterator[Sweeper | None]:
    """Share out the spare cores. Yields None if each chain is best left to one."""
    threads = min(cores // chains, blocks.values.nbytes // LEAST_BYTES_A_THREAD)
    if threads < 2:
        yield None
        return
    with ThreadPoolExecutor(chains * (threads - 1)) as pool:
        yield Sweeper(pool, [part.table for part in blocks.parts(threads)])
