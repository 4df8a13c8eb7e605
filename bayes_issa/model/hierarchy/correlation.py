"""Correlations between slopes, with an LKJ prior on each block of terms.

The parameter `dependence` is the inverse tanh of each pair's partial correlation, given the
block's earlier terms. Under an LKJ prior those are independent (Lewandowski et al. 2009).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any, Self

import numpy as np

from bayes_issa.core.arrays import Floats, Ints

LKJ_ETA = 2.0


@dataclass(frozen=True)
class Correlation:
    """Which of the varying terms are correlated.

    Attributes
    ----------
    pairs
        The earlier and the later term of each pair, as indices among the varying terms.
    shapes
        Each partial correlation is Beta(shape, shape), stretched to run from -1 to 1.
    order
        The terms from the earliest to the latest.
    """

    order: Ints
    pairs: Ints
    shapes: Floats
    labels: list[str]

    @classmethod
    def among(cls, terms: Sequence[tuple[str, int | None]], order: Ints) -> Self | None:
        """Of terms with these labels and blocks. None if no two are in one block."""
        pairs, shapes = [], []
        for block in sorted({block for _, block in terms if block is not None}):
            members = [index for index in order.tolist() if terms[index][1] == block]
            for pair in combinations(members, 2):
                pairs.append(pair)
                shapes.append(LKJ_ETA + (len(members) - 2 - members.index(pair[0])) / 2)
        labels = [f"{terms[first][0]}, {terms[second][0]}" for first, second in pairs]
        return cls(order, np.array(pairs), np.array(shapes), labels) if pairs else None

    @property
    def size(self) -> int:
        """The number of varying terms."""
        return len(self.order)

    def dependence(self, lower: Floats) -> Floats:
        """The inverse of `cholesky`, from factors whose rows may have any length."""
        first, second = self.pairs.T
        rank = np.argsort(self.order)
        rest = np.square(lower) @ (rank[:, None] > rank)
        return np.arcsinh(lower[..., second, first] / np.sqrt(rest[..., second, first]))

    def cholesky(self, dependence: Any, library: Any = np) -> Any:
        """The correlation matrix's factor, lower in `order`, from ``dependence[..., pair]``."""
        first, second = self.pairs.T
        rows, columns = np.indices((self.size, self.size))[..., None]
        own = ((rows == second) & (columns == first)).astype(float)
        rank = np.argsort(self.order)
        between = (rank[columns] >= rank[first]) & (rank[columns] <= rank[rows])
        so_far = ((rows == second) & between).astype(float)
        dependence = dependence[..., None, None, :]
        numerator = (own * library.sinh(dependence)).sum(axis=-1) + np.eye(self.size)
        return numerator * library.exp(-(so_far * library.log(library.cosh(dependence))).sum(-1))
