"""All that is settled about a map before its layers are read: area, clock, masks and engine."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyproj

from bayes_issa.core.arrays import Bools, Floats
from bayes_issa.core.errors import BayesIssaError, quoted
from bayes_issa.data.habitat.landscape import Landscape
from bayes_issa.geo.durations import describe_duration
from bayes_issa.geo.grid import Bounds
from bayes_issa.model.design.design import Design
from bayes_issa.space_use.maps.options import MASTER_EQUATION, SIMULATOR, MapOptions
from bayes_issa.space_use.maps.starts import (
    Origin,
    Start,
    place_start,
)
from bayes_issa.space_use.master_equation.diffusion_limit import block_sums
from bayes_issa.space_use.scene.frame import Frame
from bayes_issa.space_use.scene.grounds import dated_layers, held_landscape, require_keys
from bayes_issa.space_use.scene.schedule import (
    Moment,
    Schedule,
    describe_values,
    require_conditions,
)
from bayes_issa.space_use.scene.sites import Sites, read_sites
from bayes_issa.space_use.scene.terms import check_mappable, has_neighbours, simulator_reason


@dataclass(frozen=True)
class Tracked:
    """Where and when the animals were tracked, from which a fit's map takes its defaults."""

    bounds: Bounds | None = None
    crs: pyproj.CRS | None = None
    day: pd.Timestamp | None = None
    duration: pd.Timedelta | None = None
    animals: int | None = None


@dataclass(frozen=True, eq=False)
class Ground:
    """The landscape as one animal meets it."""

    land: Landscape
    sites: Sites


@dataclass(frozen=True, eq=False)
class Plan:
    """A map that is yet to be computed.

    Attributes
    ----------
    area
        How the bounds were chosen, for a sentence.
    keys, held
        The columns that pick an animal's rasters or centre, and those of them that `at` fixes.
    closed, inside
        The frame's points that are barriers, and those in the study area.
    doubts
        Sentences to warn of.
    """

    design: Design
    land: Landscape
    options: MapOptions
    frame: Frame
    schedule: Schedule
    area: str
    keys: list[str]
    held: Moment
    origin: Origin | None
    closed: Bools | None
    inside: Bools | None
    doubts: list[str]
    tracked: Tracked

    def require_values(self, conditions: Mapping[str, object]) -> None:
        """Refuse to go on unless the animal or `at` gives each value that is needed."""
        walked = [v.name for v in self.design.variables if v.source == "neighbour"]
        known = dict.fromkeys(walked if has_neighbours(self.design) else ())
        require_conditions(self.design, {**known, **conditions, **self.schedule.moments[0]})
        require_keys(self.keys, {**conditions, **self.held})

    def whose(self, conditions: Moment) -> Moment:
        """The values that pick the ground of an animal with these traits."""
        return {key: (conditions | self.held)[key] for key in self.keys}

    def ground(self, whose: Moment) -> Ground:
        """Read the layers."""
        land = held_landscape(self.land, self.schedule.time, whose)
        sites = read_sites(
            self.design,
            land,
            self.frame.points,
            self.options.extrapolate,
            closed=self.closed,
            animal=str(whose["id"]) if "id" in whose else None,
        )
        return Ground(land, sites)

    def engine(self, sites: Sites | None = None) -> tuple[str, str]:
        """Choose the engine, and give a sentence that says why."""
        factors, asked = None if sites is None else sites.factors, self.options.engine
        if asked == MASTER_EQUATION:
            check_mappable(self.design, factors)
        if reason := simulator_reason(self.design, factors):
            return SIMULATOR, f"It comes from simulated walkers, because {reason}."
        if asked == SIMULATOR:
            return SIMULATOR, "It comes from simulated walkers, as asked."
        if self.options.walker_steps and sites is not None:
            raise BayesIssaError(
                "walker_steps= is for the simulator, but the master equation gives this map "
                f"without walkers. Leave it out, or add engine='{SIMULATOR}'."
            )
        return MASTER_EQUATION, "It comes from the master equation, without walkers."

    def start(self, frame: Frame, sites: Sites) -> Start | None:
        """Put the start of a transient map on its cells."""
        return None if self.origin is None else place_start(self.origin, frame, sites.index >= 0)

    def study_shares(self, frame: Frame, sites: Sites) -> Floats:
        """The share of each cell's open ground that lies in the study area."""
        is_open = sites.index >= 0
        whole, part = (
            block_sums(points.astype(np.float32), *frame.block).astype(float)
            for points in (is_open, is_open if self.inside is None else is_open & self.inside)
        )
        return part / np.maximum(whole, 1)

    def headline(self, subject: str) -> str:
        """Say what kind of map this is."""
        if (steps := self.options.steps) is None:
            return f"This is the long-run use of {subject}."
        span = f"{steps:,} step{'s' * (steps > 1)}"
        if self.design.interval is not None:
            span += f" ({describe_duration(steps, self.design.interval)})"
        if self.options.cumulative:
            return f"This is the use of {subject} over {span} from the start."
        return f"This is where {subject} is after {span} from the start."

    def sentences(self) -> list[str]:
        """Describe the time and the masks."""
        sentences = [self.schedule.sentence]
        if extra := {k: v for k, v in self.held.items() if k not in self.schedule.moments[0]}:
            sentences.append(f"Its layers and centre are those of {describe_values(extra)}.")
        if dated := dated_layers(self.land):
            time = f"{self.schedule.time:%Y-%m-%d %H:%M} UTC"
            sentences.append(f"The layers {quoted(dated)} are held as they are at {time}.")
        if has_neighbours(self.design):
            herd = self.options.herd or self.tracked.animals
            sentences.append(
                f"{herd} such animals share the map (herd=), and respond to each other."
            )
        if self.closed is not None:
            sentences.append(
                f"Barriers close {self.closed.mean():.1%} of the area: steps can cross them, but "
                "not end there."
            )
        return sentences
