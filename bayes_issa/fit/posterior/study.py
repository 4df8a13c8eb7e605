"""What a fit remembers of its data and settings, as plain data."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pyproj

from bayes_issa.core.errors import BayesIssaError, quoted
from bayes_issa.data.covariates.step_table import StepTable
from bayes_issa.data.covariates.variables import Classes, Values
from bayes_issa.data.habitat.landscape import Landscape, require_landscape
from bayes_issa.model.design.design import Design
from bayes_issa.model.hierarchy.priors import GivenPriors
from bayes_issa.movement.tentative import Tentative

STEP_COLUMNS = ("id", "x1_", "y1_", "x2_", "y2_", "t1_")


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
    cautions
        Sentences on what may mislead, other than the sampler's convergence.
    withheld
        Whether places and times were left out on saving. Then `steps` has only ids.
    """

    design: Design
    pooling: str
    tentative: Tentative | None
    steps: pd.DataFrame
    crs: pyproj.CRS | None
    traits: Mapping[str, list[float | str]]
    dropped: pd.DataFrame
    settings: Mapping[str, Any] = field(default_factory=dict)
    cautions: tuple[str, ...] = ()
    strata: StepTable | None = None
    withheld: bool = False

    @property
    def method(self) -> str:
        """That of `Model.fit`."""
        return self.settings.get("method", "nuts")

    @property
    def slopes(self) -> str:
        """That of `Model`."""
        return self.settings.get("slopes", "normal")

    @property
    def priors(self) -> GivenPriors:
        """The user's own."""
        return self.settings.get("priors", {})

    @property
    def added(self) -> list[str]:
        """The variables that the user added to the PyMC model."""
        return self.settings.get("added", [])

    def require_strata(self, purpose: str) -> StepTable:
        """Refuse a fit that was saved without its strata."""
        if self.strata is None:
            raise BayesIssaError(
                f"{purpose} needs the fit's strata, but it was saved without them. Fit the model "
                "again, and save it with strata=True."
            )
        return self.strata

    def require_whereabouts(self, land: Landscape, given: Mapping[str, Any]) -> None:
        """Ask for all that a map or paths would take from places and times that were withheld.

        `given` are the arguments of `Fit.ud` or of `Fit.simulate`.
        """
        if not self.withheld:
            return
        variables, saved = self.design.variables, "This fit was saved without places and times"
        placed = [v.name for v in variables if v.source == "bias" or v.name == "direction_p"]
        if lost := [name for name in placed if not name.startswith("cos_bearing")]:
            raise BayesIssaError(
                f"{saved}, so {quoted(lost)} cannot be computed for maps or paths. Use a fit that "
                "was saved with strata=True."
            )
        known = {name for name, value in given.items() if value is not None}
        held = given["at"] if isinstance(given["at"], Mapping) else {}
        clocks = {v.name for v in variables if v.source == "clock"} - set(held)
        dated = any("time" in layer._varies_with for layer in require_landscape(land).values())
        if "paths" in given:
            wanted = {"start=(x, y)": "start" not in known}
            wanted["time='2020-06-21 03:00'"] = bool(dated or clocks) and "time" not in known
        else:
            placed_by = known & {"bounds", "start", "study_area", "like"}
            timed_by = known & {"day", "time", "like"} or not isinstance(
                given["at"], Mapping | None
            )
            seasonal = "day_of_year" not in held and clocks - {"hour", "solar_hour"}
            wanted = {"bounds=(west, south, east, north)": not placed_by}
            wanted["day='2020-06-21'"] = bool(dated or seasonal) and not timed_by
        if missing := [argument for argument, lacks in wanted.items() if lacks]:
            raise BayesIssaError(
                f"{saved}, which set the defaults. Give your own {' and '.join(missing)}."
            )


def describe_study(design: Design, strata: StepTable, values: Values, pooling: str) -> Study:
    """Take from the strata what outlives them."""
    used = pd.concat([strata.shared, strata.used_steps], axis=1)
    rows = strata.first_rows[np.unique(strata.animal, return_index=True)[1]]
    traits: dict[str, list[float | str]] = {}
    for name in (variable.name for variable in design.variables if variable.tag == "animal"):
        value = values[name]
        if isinstance(value, Classes):
            traits[name] = [value.levels[int(code)] for code in value.codes[rows]]
        else:
            traits[name] = np.asarray(value)[rows].tolist()
    for name in (name for layer in strata.landscape.values() for name in layer._varies_with):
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
