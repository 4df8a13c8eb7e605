"""The centred and scaled basis, on which priors do not depend on units or origins."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from math import prod

import numpy as np

from bayes_issa.core.arrays import Floats, Ints
from bayes_issa.data.covariates.base import STRATUM_TAGS
from bayes_issa.model.design.columns import MOVEMENT_TAGS, Column, Factor

type Monomial = frozenset[tuple[Factor, int]]
type References = Mapping[Factor, Sequence[Factor]]


def centre_columns(
    columns: Sequence[Column],
    means: Mapping[Factor, float],
    references: References,
) -> tuple[list[Column], Floats]:
    """Centre continuous factors wherever that leaves the model the same.

    That is so if the columns span every lower-order product that centring brings in.

    Parameters
    ----------
    means
        Of the continuous factors.
    references
        For the indicator of a reference class, those of the other classes.

    Returns
    -------
    The columns with their centres, and the matrix from their coefficients to the user's.
    """
    span = _Span([_polynomial(column.factors, references) for column in columns])

    def expansion(factors: Sequence[Factor], centred: set[Factor]) -> Floats | None:
        """The weights of the columns that sum to a product of partly centred factors."""
        total = np.zeros(len(columns))
        options = [(False, True) if factor in centred else (False,) for factor in factors]
        for swaps in product(*options):
            pairs = list(zip(factors, swaps, strict=True))
            lower = span.express(_polynomial([f for f, swap in pairs if not swap], references))
            if lower is None:
                return None
            total += prod(-means[factor] for factor, swap in pairs if swap) * lower
        return total

    uncentre, result = np.eye(len(columns)), []
    for index, column in enumerate(columns):
        centred, factors = set[Factor](), column.basis.factors
        if column.left_out:
            uncentre[:, index] = expansion(factors, centred)
        for factor in factors:
            found = expansion(factors, centred | {factor}) if factor in means else None
            if found is not None:
                centred.add(factor)
                uncentre[:, index] = found
        centres = tuple(means[factor] if factor in centred else 0.0 for factor in column.factors)
        # Where a factor of an interaction with movement stays as it is, centre their product.
        shifts = []
        for tag in MOVEMENT_TAGS:
            own = [factor for factor in factors if tag in factor.depends]
            rest = [means.get(f, 0.0) * (f not in centred) for f in factors if f not in own]
            at_means: float = prod(rest)
            main = expansion(own, centred) if own and rest and at_means else None
            shifts.append(0.0 if main is None else at_means)
            uncentre[:, index] -= 0 if main is None else shifts[-1] * main
        result.append(replace(column, centres=centres, shifts=(shifts[0], shifts[1])))
    return result, uncentre


def without_trait_slopes(columns: Sequence[Column], references: References) -> list[Column]:
    """Take the slope by animal from each column that, within an animal, only repeats others.

    A trait is a constant to its animal, so a slope on ``elev:sex`` would take a part of the spread
    of ``elev``. Without ``elev``, it is the animal's only slope on that, and stays.
    """
    result = list(columns)
    for index, column in reversed(list(enumerate(columns))):
        rest = [factor for factor in column.factors if factor.depends != {"animal"}]
        others = [other for other in result if other.varies and other is not column]
        if others and len(rest) < len(column.factors):
            span = _Span([_polynomial(other.factors, references) for other in others])
            repeats = span.express(_polynomial(rest, references)) is not None
            result[index] = replace(column, varies=not repeats)
    return result


def within_stratum_sd(values: Floats, first_rows: Ints, sizes: Ints) -> float:
    """The pooled standard deviation about each stratum's own mean. Exactly 0 if constant."""
    differences = values - np.repeat(values[first_rows], sizes)
    sums = np.add.reduceat(differences, first_rows)
    squares = np.square(differences).sum() - (sums**2 / sizes).sum()
    return float(np.sqrt(max(squares, 0.0) / (len(values) - len(sizes))))


def _polynomial(factors: Sequence[Factor], references: References) -> dict[Monomial, float]:
    """Expand a product, with a reference class as 1 minus the others, less all that cancels."""
    sums = [
        [(1.0, ()), *((-1.0, (other,)) for other in references[factor])]
        if factor in references
        else [(1.0, (factor,))]
        for factor in factors
    ]
    polynomial: dict[Monomial, float] = {}
    for parts in product(*sums):
        members = [factor for _, some in parts for factor in some]
        if not all(factor.depends <= STRATUM_TAGS for factor in members):
            monomial = frozenset(Counter(members).items())
            polynomial[monomial] = polynomial.get(monomial, 0.0) + prod(sign for sign, _ in parts)
    return polynomial


class _Span:
    """The polynomials that the columns can form."""

    def __init__(self, columns: Sequence[Mapping[Monomial, float]]) -> None:
        self._monomials = list(dict.fromkeys(monomial for column in columns for monomial in column))
        self._matrix = np.array([self._vector(column) for column in columns]).T
        self._inverse = np.linalg.pinv(self._matrix)

    def _vector(self, polynomial: Mapping[Monomial, float]) -> Floats:
        return np.array([polynomial.get(monomial, 0.0) for monomial in self._monomials])

    def express(self, polynomial: Mapping[Monomial, float]) -> Floats | None:
        """The weights of the columns that sum to `polynomial`, or None if none do."""
        target = self._vector(polynomial)
        weights = (self._inverse @ target).round(9)  # small whole numbers, but for round-off
        fits = set(polynomial) <= set(self._monomials) and np.allclose(
            self._matrix @ weights, target
        )
        return weights if fits else None
