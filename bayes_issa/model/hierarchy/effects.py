"""The levels at which coefficients differ: ``a unit's coefficients = link(mu + its effects)``.

A unit is a run of strata that share all their effects: an animal, or a group within one.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from bayes_issa.core.arrays import Bools, Floats, Ints
from bayes_issa.data.covariates.step_table import StepTable
from bayes_issa.model.design.design import Design
from bayes_issa.model.design.grouping import LABEL_COLUMN
from bayes_issa.model.hierarchy.correlation import Correlation
from bayes_issa.model.hierarchy.link import Link

POOLINGS = ("partial", "complete", "none")
SLOPES = ("normal", "student")


def _no_indices() -> Ints:
    return np.zeros(0, int)


@dataclass(frozen=True, eq=False)
class Effect:
    """How the members of one level depart from the level above.

    Attributes
    ----------
    name
        ``"animal"`` or ``"group"``.
    terms
        Marks the terms in which they do.
    shares
        Numbers each of those terms' sigma. The functions of a smooth have one between them.
    correlation
        None if the departures are independent.
    heavy
        Marks the terms whose departures are Student's t.
    members, of_unit, parent
        The members' labels, the index of each unit's member, and that of each member's parent in
        the effect above (0 in the first). They are empty until `Hierarchy.on` has seen strata.
    """

    name: str
    terms: Bools
    shares: Ints
    correlation: Correlation | None
    heavy: Bools
    members: list[str] = field(default_factory=list)
    of_unit: Ints = field(default_factory=_no_indices)
    parent: Ints = field(default_factory=_no_indices)

    @property
    def dim(self) -> str:
        """The dimension of its members in the draws."""
        return "id" if self.name == "animal" else self.name

    def variable(self, stem: str) -> str:
        """Its own ``beta``, ``theta``, ``sigma`` or ``dependence`` among the draws."""
        return stem if self.name == "animal" else f"{stem}_{self.name}"

    def label(self, stem: str) -> str:
        """Its own level of a summary or dimension, such as ``sd`` or ``group_sd``."""
        return stem if self.name == "animal" else f"{self.name}_{stem}"

    def factor(self, draws: Mapping[Any, Any]) -> Floats:
        """The matrices ``[..., term, term]`` from standard normals to a member's departures."""
        sigma = np.asarray(draws[self.variable("sigma")])
        lower = np.eye(sigma.shape[-1])
        if self.correlation:
            dependence = np.asarray(draws[self.variable("dependence")])
            lower = np.apply_along_axis(self.correlation.cholesky, -1, dependence)
        select = np.eye(len(self.terms))[self.terms]
        return select.T @ (sigma[..., None] * lower) @ select


@dataclass(frozen=True, eq=False)
class Hierarchy:
    """A design's effects, from the top down, and its link.

    Attributes
    ----------
    has_population
        Whether `mu` is estimated. If not, animals are unrelated, and depart from the prior's mean.
    has_spread
        Whether each effect's `sigma` is estimated.
    """

    design: Design
    effects: tuple[Effect, ...]
    has_population: bool
    has_spread: bool

    @classmethod
    def of(cls, design: Design, pooling: str = "partial", slopes: str = "normal") -> Self:
        """That of `Model`'s options. It needs no strata, and so has no members."""
        has_population, has_spread = pooling != "none", pooling == "partial"
        owners = np.array([column.smooth or column.label for column in design.columns])

        def effect(name: str, asked: list[tuple[bool, int | None]], student: bool) -> Effect:
            varies, blocks = zip(*asked, strict=True)
            terms = np.array(varies) if has_spread else np.full(len(owners), not has_population)
            own = [(design.labels[term], blocks[term]) for term in np.flatnonzero(terms)]
            correlation = Correlation.among(own) if has_spread else None
            # Were their logs Student's t, shape and rate would have no mean.
            heavy = terms & (Link.of(design).gain == 0) & (has_spread and student)
            return Effect(name, terms, pd.factorize(owners[terms])[0], correlation, heavy)

        by_animal = [(column.varies, column.block) for column in design.columns]
        effects = [effect("animal", by_animal, slopes == "student")]
        if design.grouping:
            by_group = [(column.in_group, column.group_block) for column in design.columns]
            effects.insert(design.grouping.within, effect("group", by_group, student=False))
        return cls(design, tuple(effects), has_population, has_spread)

    def on(self, strata: StepTable) -> tuple[Self, Ints]:
        """The same with the members that these strata have, and the unit of each stratum."""
        found = {"animal": (strata.animal, strata.animals)}
        if self.design.grouping:
            found["group"] = pd.factorize(strata.shared[LABEL_COLUMN])
        unit, above, effects = found[self.finest.name][0], np.zeros(len(strata), int), []
        for effect in self.effects:
            index, members = found[effect.name]
            of_unit, parent = index[_firsts(unit)], above[_firsts(index)]
            effects.append(replace(effect, members=list(members), of_unit=of_unit, parent=parent))
            above = index
        return replace(self, effects=tuple(effects)), unit

    @cached_property
    def link(self) -> Link:
        """From `theta` to the coefficients of the centred columns."""
        return Link.of(self.design)

    @property
    def animals(self) -> Effect:
        """The effect of the animals."""
        return next(effect for effect in self.effects if effect.name == "animal")

    @property
    def finest(self) -> Effect:
        """The effect whose members are the units."""
        return self.effects[-1]

    @property
    def random(self) -> list[Effect]:
        """The effects that have a spread, the animals' first."""
        effects = self.effects if self.has_spread else ()
        return sorted(effects, key=lambda effect: effect is not self.animals)

    @property
    def is_pooled(self) -> bool:
        """Whether all animals have the population's coefficients."""
        return self.has_population and not self.has_spread

    @property
    def pooling(self) -> str:
        """As `Model` names it, for messages and records."""
        return "partial" if self.has_spread else "complete" if self.has_population else "none"

    @property
    def slopes(self) -> str:
        """As `Model` names them, for messages and records."""
        return "student" if self.animals.heavy.any() else "normal"

    def differing(self, effect: Effect, *, inherited: bool = False) -> Bools:
        """The user's coefficients that an effect or, if `inherited`, one above it makes differ."""
        effects = self.effects[: self.effects.index(effect) + 1] if inherited else [effect]
        terms = np.any([each.terms for each in effects], axis=0)
        return np.array(self.design.uncentre)[:, terms].any(axis=1)

    def theta(self, beta: Floats) -> Floats:
        """The parameters that give the user's ``beta[..., term]``."""
        return self.link.inverse(beta @ np.linalg.inv(self.design.uncentre).T)


def _firsts(index: Ints) -> Ints:
    return np.unique(index, return_index=True)[1]
