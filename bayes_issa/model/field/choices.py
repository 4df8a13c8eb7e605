"""The conditional likelihood, row by row, for weights that the packed kernels do not hold."""

from dataclasses import dataclass
from functools import cached_property, reduce
from operator import add, methodcaller

import numpy as np
from scipy import sparse

from bayes_issa.core.arrays import Floats, Ints
from bayes_issa.core.parallel import map_on

_ROWS_A_PART, _MOST_PARTS = 50_000, 8


@dataclass(frozen=True, eq=False)
class Choices:
    """Strata of these `sizes`, used step first, whose rows have the log weights ``matrix @ x``."""

    matrix: sparse.csr_array
    offset: Floats
    sizes: Ints

    @cached_property
    def used(self) -> Ints:
        """The row of each used step."""
        return np.cumsum(self.sizes) - self.sizes

    def log_chances(self, x: Floats, added: Floats | float = 0.0) -> Floats:
        """Of each row within its stratum."""
        logs = self.matrix @ x + self.offset + added
        logs -= np.maximum.reduceat(logs, self.used).repeat(self.sizes)
        return logs - np.log(np.add.reduceat(np.exp(logs), self.used)).repeat(self.sizes)

    def log_likelihood(self, x: Floats, shifts: Floats | None = None) -> tuple[float, Floats]:
        """With its gradient. With ``shifts[draw, row]``, the mean over those and their mirrors."""
        total, residuals = 0.0, np.zeros(len(self.offset))
        signed = [(1, 0.0)] if shifts is None else [(s, own) for own in shifts for s in (1, -1)]
        plain = self.matrix @ x + self.offset
        for sign, shift in signed:
            logs = plain + sign * shift
            logs -= np.maximum.reduceat(logs, self.used).repeat(self.sizes)
            sums = np.add.reduceat(weights := np.exp(logs), self.used)
            total += float(logs[self.used].sum() - np.log(sums).sum())
            residuals -= weights / sums.repeat(self.sizes)
        residuals[self.used] += len(signed)
        return total / len(signed), residuals @ self.matrix / len(signed)

    def information(self, x: Floats) -> sparse.csr_array:
        """Minus the Hessian of the log-likelihood."""
        return reduce(add, map_on(methodcaller("_information", x), self._parts))

    @cached_property
    def _parts(self) -> list["Choices"]:
        """Their number follows the rows alone, so that sums round alike on any machine."""
        count = min(-(-len(self.offset) // _ROWS_A_PART), _MOST_PARTS, len(self.sizes))
        parts = []
        for strata in np.array_split(np.arange(len(self.sizes)), count):
            rows = slice(first := self.used[strata[0]], first + self.sizes[strata].sum())
            parts.append(Choices(self.matrix[rows], self.offset[rows], self.sizes[strata]))
        return parts

    def _information(self, x: Floats) -> sparse.csr_array:
        chances, rows = np.exp(self.log_chances(x)), self.matrix
        parts = rows.data * chances.repeat(np.diff(rows.indptr)), rows.indices, rows.indptr
        weighted = sparse.csr_array(parts, rows.shape)
        means = self._strata @ weighted
        return self._transposed @ weighted - means.T.tocsr() @ means

    @cached_property
    def _transposed(self) -> sparse.csr_array:
        return self.matrix.T.tocsr()

    @cached_property
    def _strata(self) -> sparse.csr_array:
        rows = len(self.offset)
        return sparse.csr_array((np.ones(rows), np.arange(rows), np.r_[self.used, rows]))
