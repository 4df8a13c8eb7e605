"""Ranges as walks take them: a weight on each step's end, for each draw."""

import math
from dataclasses import dataclass

import numpy as np

from bayes_issa.geo.grid import Grid
from bayes_issa.model.design.states import States
from bayes_issa.space_use.maps.herds import usual_motion
from bayes_issa.space_use.master_equation.step_weight import step_weights, switching_power
from bayes_issa.space_use.ranges.ranges import LEAST_HELD, Ranges
from bayes_issa.space_use.scene.range_weight import RangeWeight


@dataclass(frozen=True, eq=False)
class Tethers:
    """The ranges that hold animals on a landscape with this `grid`."""

    ranges: Ranges | None
    grid: Grid

    def holds(self, animal: str) -> bool:
        """Whether it may have a range, and that lies on this landscape."""
        if self.ranges is None or (own := self.ranges.animals.get(animal)) is None:
            return False
        is_held = own.held >= LEAST_HELD and self.ranges.beyond_memory > 0
        return is_held and len(self.ranges.used_cells(animal, self.grid)[0]) > 0

    def draws(self, animal: str, count: int, seed: int) -> list[RangeWeight | None]:
        """The weight in each draw, or None where nothing holds the animal."""
        if self.ranges is None or not self.holds(animal):
            return [None] * count
        walk, power = self.ranges[animal].walk, None
        design, beta = walk.design, walk.animal.beta
        if design.has_states:
            states = States(design)
            centres = [math.prod(column.centres) for column in states.switches.columns]
            chances = states.matrices(beta[states.switch_terms] @ np.array(centres))
            motions = [usual_motion(design, beta, state) for state in range(states.count)]
            power = switching_power(motions, chances)
        motion = usual_motion(design, beta)
        weights = step_weights(*self.ranges.use_factor(animal, count, seed), motion, power)
        share = self.ranges.beyond_memory
        return [RangeWeight(one.grid, share * one.logs, share * one.fall) for one in weights]
