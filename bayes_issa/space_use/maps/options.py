"""What a map is asked to be."""

import datetime
import re
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from bayes_issa.core.errors import (
    BayesIssaError,
    require_choice,
    require_count,
    require_number,
    require_probability,
)
from bayes_issa.core.room import require_room
from bayes_issa.geo.grid import Bounds
from bayes_issa.space_use.scene.sites import EXTRAPOLATIONS

type Time = str | datetime.date | np.datetime64

MASTER_EQUATION, SIMULATOR = ENGINES = ("master-equation", "simulator")
_LEAST = {"draws": 2, "steps": 1, "walker_steps": 1000, "herd": 2}
_USUAL = {"draws": 400, "steps": 100, "walker_steps": 100_000, "herd": 10}


@dataclass(frozen=True, eq=False, kw_only=True)
class MapOptions:
    """The arguments of `Fit.ud` that shape the map, checked as far as they can be alone."""

    draws: int | None = None
    resolution: float | None = None
    bounds: Bounds | None = None
    extrapolate: str = "clamp"
    at: Time | Mapping[str, Any] | None = None
    day: Time | None = None
    steps: int | None = None
    start: Any = None
    time: Time | None = None
    heading: float | None = None
    cumulative: bool = False
    barriers: Any = None
    study_area: Any = None
    engine: str | None = None
    walker_steps: int | None = None
    herd: int | None = None
    prob: float = 0.95

    def __post_init__(self) -> None:
        for name, least in _LEAST.items():
            if getattr(self, name) is not None:
                require_count(name, getattr(self, name), least)
        if self.engine is not None:
            require_choice("engine", self.engine, ENGINES)
        if self.heading is not None:
            require_number("heading", self.heading)
        require_choice("extrapolate", self.extrapolate, EXTRAPOLATIONS)
        require_choice("cumulative", self.cumulative, (False, True))
        require_probability("prob", self.prob)
        self._check_kind()
        if re.fullmatch(r"\s*\d{4}-\d\d-\d\d\s*", str(self.at)):
            # A bare date is a season, and not a midnight that lasts for ever.
            vars(self).update(day=self.at, at=None)

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> Self:
        """Pick the options out of a method's arguments."""
        return cls(**{f.name: arguments[f.name] for f in fields(cls) if f.name in arguments})

    @property
    def kind(self) -> str:
        """``"steady"``, ``"position"`` or ``"cumulative"``."""
        return "steady" if self.steps is None else "cumulative" if self.cumulative else "position"

    def require_room(self, draws: int) -> None:
        """Refuse counts that are too large even for the smallest map, of `draws` by default."""

        def needs(
            draws: int = draws, steps: int = 0, walker_steps: int = 0, herd: int = 0
        ) -> tuple[float, float]:
            # Each step has its moment, and each of a herd looks at all the others.
            seconds = 1e-4 * steps + 2e-7 * walker_steps + 1e-8 * herd**2
            return 330 * steps + 1000 * herd, draws * seconds

        given = {name: (n, usual) for name, usual in _USUAL.items() if (n := getattr(self, name))}
        require_room(needs, **given)

    def _check_kind(self) -> None:
        given = [name for name in ("start", "time", "heading") if getattr(self, name) is not None]
        given += ["cumulative"] * self.cumulative
        if self.steps is None and given:
            other = ", or use day= to choose the date" if given[0] == "time" else ""
            raise BayesIssaError(
                f"{given[0]}= is for a walk of a given length, and the steady state has no start "
                f"or end. Add steps=, such as steps=12{other}."
            )
        if self.steps is not None and self.start is None:
            raise BayesIssaError(
                f"steps={self.steps} needs a place to set out from. Add start=: x and y, several "
                "points, polygons or a map."
            )
        times = [name for name in ("day", "time") if getattr(self, name) is not None]
        times += ["at"] * (not isinstance(self.at, Mapping | None))
        if len(times) > 1:
            raise BayesIssaError(
                f"{times[0]}= and {times[1]}= both give a date. Keep one: day= for a daily cycle, "
                "time= for the start of a walk, or at= to stop the clock."
            )
