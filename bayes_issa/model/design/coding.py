"""Code factors as indicators, for a likelihood that conditions on the stratum.

A factor loses its reference class wherever the rest of the model already spans it, as in R.
Unlike in R, all that is constant within strata counts as spanned, since it cancels.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations, product

from bayes_issa.data.covariates.base import STRATUM_TAGS
from bayes_issa.model.design.columns import Factor


@dataclass(frozen=True)
class Choice:
    """One column's share of an operand: a label, and the factors that it multiplies in."""

    label: str
    factors: tuple[Factor, ...]


@dataclass(frozen=True)
class Operand:
    """A number, which has one choice, or a factor, which has one for each class."""

    choices: tuple[Choice, ...]
    categorical: bool

    @property
    def constant_in_strata(self) -> bool:
        """Whether all steps of a stratum share the operand's value."""
        return all(factor.depends <= STRATUM_TAGS for factor in self.choices[0].factors)


# A column's choices other than reference classes. Two codings of one model have the same keys.
type Key = frozenset[Choice]


def code_terms(terms: Sequence[Sequence[Operand]]) -> Iterator[dict[Key, Choice]]:
    """Yield the columns of each term. Each adds what those before it do not span."""
    spanned: set[frozenset[Operand]] = set()
    for term in terms:
        numbers = frozenset(operand for operand in term if not operand.categorical)
        classes = [operand for operand in term if operand.categorical]
        # For each piece of the term that is new: which factors it has, and whether in full.
        pieces: list[dict[Operand, bool]] = []
        for size in range(len(classes) + 1):
            for subset in combinations(classes, size):
                key = numbers | frozenset(subset)
                cancels = all(operand.constant_in_strata for operand in key)
                # A whole term that cancels is kept, to be refused by name.
                if key not in spanned and (not cancels or size == len(classes)):
                    pieces.append(dict.fromkeys(subset, False))
                    spanned.add(key)
        yield dict(pair for piece in _merged(pieces) for pair in _columns(term, piece))


def _merged(pieces: list[dict[Operand, bool]]) -> list[dict[Operand, bool]]:
    """Join x and x:class[not the reference] into a slope for every class."""
    for small, large in combinations(pieces, 2):
        if len(large) == len(small) + 1 and small.items() <= large.items():
            (extra,) = large.keys() - small.keys()
            if not large[extra]:
                joined = large | {extra: True}
                return _merged([joined if p is large else p for p in pieces if p is not small])
    return pieces


def _columns(
    term: Sequence[Operand], in_full: Mapping[Operand, bool]
) -> Iterator[tuple[Key, Choice]]:
    references = {operand.choices[0] for operand in term if operand.categorical}
    options = [
        operand.choices if in_full.get(operand, True) else operand.choices[1:]
        for operand in term
        if not operand.categorical or operand in in_full
    ]
    for parts in product(*options):
        factors = tuple(factor for part in parts for factor in part.factors)
        yield frozenset(parts) - references, Choice(":".join(part.label for part in parts), factors)
