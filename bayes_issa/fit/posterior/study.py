"""What a fit remembers of its data and settings, as plain data."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyproj

from bayes_issa.core.errors import BayesIssaError
from bayes_issa.core.findings import Finding, FindingKind
from bayes_issa.data.covariates.step_table import StepTable
from bayes_issa.expressions.values import Classes, Value
from bayes_issa.model.design.design import Design
from bayes_issa.model.hierarchy.effects import Hierarchy
from bayes_issa.model.hierarchy.priors import GivenPriors
from bayes_issa.movement.tentative import Tentative

STEP_COLUMNS = ("id", "x1_", "y1_", "x2_", "y2_", "t1_")

STORED = FindingKind(
    "stored",
    "caution",
    "coefficients",
    "{sentence}",
    when="The fit was saved by version 0.1.0, which kept a finding's words and no code.",
)


@dataclass(frozen=True, eq=False)
class Study:
    """All that summaries, maps and reports need besides the draws.

    Attributes
    ----------
    steps
        The used step of each stratum, with those of `STEP_COLUMNS` that the data had.
    traits
        For each variable that is constant within animals, or that picks a layer's raster for
        them, its value by animal.
    strata
        Settled ones, for checks and refits. Those of a loaded fit have no landscape, no ends or
        headings, and only the columns of the model and the layers. None if they were not saved.
    findings
        What may mislead, other than the sampler's convergence.
    withheld
        Whether places and times were left out on saving. Then `steps` has only ids.
    kept_units
        The `units`, if there are no strata to tell them.
    """

    design: Design
    pooling: str
    tentative: Tentative | None
    steps: pd.DataFrame
    crs: pyproj.CRS | None
    traits: Mapping[str, list[float | str]]
    dropped: pd.DataFrame
    settings: Mapping[str, Any] = field(default_factory=dict)
    findings: tuple[Finding, ...] = ()
    strata: StepTable | None = None
    withheld: bool = False
    kept_units: Mapping[str, list[str]] = field(default_factory=dict)

    @cached_property
    def animals(self) -> list[str]:
        """Their ids, in the order of the draws'."""
        return self.steps["id"].unique().tolist()

    @cached_property
    def hierarchy(self) -> Hierarchy:
        """The levels at which coefficients differ. It has no members, which need strata."""
        return Hierarchy.of(self.design, self.pooling, self.slopes)

    @cached_property
    def peopled(self) -> Hierarchy:
        """The `hierarchy` with its members."""
        if self.strata is None and self.kept_units:
            return self.hierarchy.among(self.kept_units)
        return self.hierarchy.on(self.require_strata("A level of groups"))[0]

    @cached_property
    def units(self) -> dict[str, list[str]]:
        """See `Hierarchy.units`."""
        return self.peopled.units

    @property
    def trait_values(self) -> dict[str, Value]:
        """The traits that the formula uses, by animal, as its columns take them."""
        found: dict[str, Value] = {}
        for variable in (v for v in self.design.variables if v.name in self.traits):
            own, levels = self.traits[variable.name], variable.levels
            codes = pd.Index(levels).get_indexer(own) if levels else own
            numbers = np.array(codes, float)
            found[variable.name] = Classes(numbers, levels) if levels else numbers
        return found

    @property
    def method(self) -> str:
        """That of `Model.fit`, or ``"pymc"`` for the draws of `Model.as_fit`."""
        return self.settings.get("method", "nuts")

    @property
    def seed(self) -> int:
        """The fit's, which also makes what is drawn from it repeatable."""
        return self.settings.get("seed", 0)

    @property
    def slopes(self) -> str:
        """That of `Model`."""
        return self.settings.get("slopes", "normal")

    @property
    def serial(self) -> str:
        """That of `Model`."""
        return self.settings.get("serial", "ignore")

    @property
    def priors(self) -> GivenPriors:
        """The user's own."""
        return self.settings.get("priors", {})

    @property
    def added(self) -> list[str]:
        """The variables that the user added to the PyMC model."""
        return self.settings.get("added", [])

    @property
    def own_hierarchy(self) -> bool:
        """Whether the user wrote the priors. Then only ``beta`` is understood, and not pooled."""
        return self.settings.get("own_hierarchy", False)

    def require_our_model(self, purpose: str) -> None:
        """Refuse draws of a model that cannot be fitted again, and whose priors are unknown."""
        if self.own_hierarchy:
            raise BayesIssaError(
                f"{purpose} needs the priors, or to fit the model again, but these draws are of "
                "your own PyMC model, of which only the animals' beta is known. Use a fit from "
                "Model.fit, or draws of model.pymc."
            )

    def require_strata(self, purpose: str) -> StepTable:
        """Refuse a fit that was saved without its strata."""
        if self.strata is None:
            raise BayesIssaError(
                f"{purpose} needs the fit's strata, but it was saved without them. Fit the model "
                "again, and save it with strata=True."
            )
        return self.strata


def describe_study(design: Design, strata: StepTable, pooling: str) -> Study:
    """Take from the strata what outlives them."""
    used = pd.concat([strata.shared, strata.used_steps], axis=1)
    rows = strata.first_rows[np.unique(strata.animal, return_index=True)[1]]
    traits: dict[str, list[float | str]] = {}
    for trait in (variable for variable in design.variables if variable.depends == "animal"):
        name, value = trait.name, trait.values(strata)
        if isinstance(value, Classes):
            traits[name] = [value.levels[int(code)] for code in value.codes[rows]]
        else:
            traits[name] = np.asarray(value)[rows].tolist()
    for name in (name for layer in strata.landscape.values() for name in layer.varies_with):
        own = strata.shared.groupby("id", sort=False)
        if (
            name not in ("time", "id", *traits)
            and name in strata.shared
            and (own[name].nunique() == 1).all()
        ):
            traits[name] = [v if isinstance(v, str) else float(v) for v in own[name].first()]
    steps = used[[name for name in STEP_COLUMNS if name in used]]
    known = (strata.tentative, steps, strata.crs, traits, strata.dropped)
    return Study(design, pooling, *known, strata=strata)
