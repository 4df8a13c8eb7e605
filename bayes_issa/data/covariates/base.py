"""What every kind of covariate can be asked. The package's `__init__` lists the kinds."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any, ClassVar, Literal, Self

import numpy as np
import pyproj

from bayes_issa.core.arrays import Floats
from bayes_issa.core.errors import BayesIssaError
from bayes_issa.data.covariates.instructions import Instructions
from bayes_issa.data.covariates.step_table import StepTable
from bayes_issa.data.habitat.landscape import Landscape
from bayes_issa.data.habitat.layer import Layer
from bayes_issa.data.habitat.sweeps.lines import Lines
from bayes_issa.data.tables.values import column_values
from bayes_issa.expressions.values import Classes
from bayes_issa.geo.grid import Grid

type Tag = Literal["end", "start", "length", "turn", "path", "time", "animal", "previous"]
type Need = Literal["clock", "column", "duration", "herd", "id", "past", "place"]

# What depends on these alone is the same for every step of a stratum.
STRATUM_TAGS: frozenset[Tag] = frozenset({"start", "time", "animal", "previous"})
# These differ neither by step nor by place, so a map or a path can be given their values.
GIVEN_TAGS: frozenset[Tag] = frozenset({"time", "animal"})


@dataclass(frozen=True)
class Covariate:
    """A named input of a formula, as plain data. Each kind is a subclass with no further fields.

    Attributes
    ----------
    depends
        The part of a step that its value depends on.
    layer
        The name of the layer that it reads, if any.
    levels
        The classes that the strata held, reference first. None for a number.
    limits
        The range in the strata, without stray controls. None for classes, or without strata.
    codes
        For a class layer, each raster code with the class that it was given.
    recipe
        How a derived layer was made. None for a stored raster, and without strata.
    places, crs
        (id, x, y) of each animal's centre, or ("", x, y) of a point, and their CRS. Without one,
        places are in that of the map.
    unit
        That of its layer's cells, if it is known.
    learnt
        Whether each stratum has the centre as known by then, where maps have that of `places`.
    groups
        (id, group) of each animal, if it responds only to those of its own.
    """

    name: str
    depends: Tag
    layer: str | None = None
    levels: tuple[str, ...] | None = None
    limits: tuple[float, float] | None = None
    codes: tuple[tuple[int, str], ...] | None = None
    recipe: str | None = None
    places: tuple[tuple[str, float, float], ...] | None = None
    crs: str | None = None
    unit: str | None = None
    learnt: bool = False
    groups: tuple[tuple[str, str], ...] | None = None

    # The word under which files hold the kind. Kinds may share one, as their names differ.
    source: ClassVar[str]
    # Its plain names, which no layer or new column may have, with what each depends on.
    names: ClassVar[Mapping[str, Tag]] = {}
    # What a new step's value takes, besides the step and the layers: the time ("clock"), a value
    # from the data or the user ("column"), the other animals ("herd"), whose step it is ("id"),
    # where that animal has been ("past"), where the study lay ("place"), or how long the step
    # lasts, which is the interval ("duration").
    needs: ClassVar[tuple[Need, ...]] = ()
    # Whether it is worked out from the steps' places. A table's own column of its name may have
    # been computed in any way, and so is only a column.
    is_derived: ClassVar[bool] = False
    # Whether it is just the cell of `layer` under the step's start or end.
    reads_cell: ClassVar[bool] = False

    @classmethod
    def named(cls, name: str) -> Self | None:
        """The covariate of this kind that a name stands for, as far as the name alone tells."""
        return cls(name, cls.names[name]) if name in cls.names else None

    @classmethod
    def may_be_stored_as(cls, name: str) -> bool:
        """Whether a file's covariate of this `source` and name is of this kind."""
        return cls.named(name) is not None

    def found_in(self, table: StepTable) -> Self:
        """With what the strata say of it. Refuses strata that lack what it is computed from."""
        return self

    def as_fitted(self, table: StepTable) -> Self:
        """As a model's term has it, where that differs from a filter's."""
        return self

    def known_from(self, part: StepTable) -> Self:
        """With only what a part of the fitted strata says of it, for maps of a refit."""
        if self.limits is None:
            return self
        numbers = np.asarray(self.values(part)).clip(*self.limits)
        return replace(self, limits=(float(numbers.min()), float(numbers.max())))

    def without_data(self) -> Self:
        """As a walk that was not fitted has it. Refuses if only strata could say what it is."""
        return self

    @property
    def domain(self) -> tuple[float, float]:
        """The least and the most that it can be, whatever the data."""
        return -np.inf, np.inf

    @property
    def value_unit(self) -> str | None:
        """The unit of its values: "" if they have none, and None if it is unknown."""
        return self.unit

    @property
    def is_supplied(self) -> bool:
        """Whether its values are the user's own, of a layer or a column."""
        return self.reads_cell or "column" in self.needs

    @property
    def why_missing(self) -> str:
        """The reason under which rows without a value are counted."""
        return f"'{self.name}' is missing or infinite"

    def layers_as_numbers(self) -> list[str]:
        """The layers whose cells it passes on as amounts, which class codes are not."""
        return []

    def values(self, table: StepTable) -> Floats | Classes:
        """Its value on every row: the table's own, or else computed."""
        name = table.column_name(self.name)
        if name in table.steps:
            return column_values(table.steps[name])
        if name not in table.shared:
            return self.compute(table)
        shared = column_values(table.shared[name])
        if isinstance(shared, Classes):
            return Classes(np.repeat(shared.codes, table.sizes), shared.levels)
        return np.repeat(shared, table.sizes)

    def compute(self, table: StepTable) -> Floats:
        """Its value on every row of a table that has no column for it."""
        raise BayesIssaError(f"The strata have no column '{self.name}', and it cannot be computed.")

    @property
    def grid_obstacle(self) -> str | None:
        """Why the master equation cannot hold it, as a clause. None if it can."""
        if self.depends in GIVEN_TAGS:
            return None
        return "is not a step's length, turn or time, nor a layer at its start or end"

    def on_grid(self, grid: Grid, land: Landscape, animal: str | None = None) -> Floats:
        """Its value at each cell's centre, if it depends on one place alone."""
        reason = self.grid_obstacle or "does not depend on a place alone"
        raise BayesIssaError(f"'{self.name}' has no value on a grid, because it {reason}.")

    def lines(self, layer: Layer) -> Lines | None:
        """The lines of its layer, if it counts a step's crossings of those."""
        return None

    def emit(self, program: Instructions) -> int:
        """Write the instructions by which a walker computes it, and give its register."""
        if self.depends in GIVEN_TAGS:
            return program.given(("variable", self.name))
        raise BayesIssaError(
            f"Paths and maps cannot be predicted with '{self.name}', because it is a column of "
            "the fitted steps, and a new step has no value of it. Write it in the formula, "
            "from layers and the step's attributes, or supply it as a layer."
        )

    def givens(self, grid: Grid, animal: str | None) -> dict[str, float]:
        """The values that its instructions are given throughout an animal's walk on a grid."""
        return {}

    @property
    def steady_power(self) -> int | None:
        """How often its weight counts in a rough steady state, from which walkers set out.

        That is twice for a weight on the end and once for a mean over the path. 0 if it only
        modifies other factors, and None if a term that has it is no weight on a place.
        """
        return {"end": 2, "start": 0, "time": 0, "animal": 0}.get(self.depends)

    def heads_for(self, grid: Grid, animal: str | None) -> tuple[float, float] | None:
        """The (column, row) of the point that its steps' headings are measured from, if any."""
        return None

    def track_columns(self, crs: pyproj.CRS, animal: str) -> dict[str, float]:
        """The columns by which another track of this animal is fitted with the same covariate."""
        return {}

    def to_data(self) -> dict[str, Any]:
        """As JSON can store it. `registry.covariate_from_data` is the inverse."""
        fields = asdict(self)
        head = {"name": fields.pop("name"), "source": self.source, "tag": fields.pop("depends")}
        return head | fields
