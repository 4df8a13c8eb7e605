"""One UD, solved on the cells that suit the walk's steps and given on the cells asked for."""

from collections.abc import Sequence

import numpy as np

from bayes_issa.core.arrays import Floats
from bayes_issa.space_use.maps.cost import CELLS_PER_STEP, MOST_BYTES, Workload, affordable_split
from bayes_issa.space_use.master_equation.motion import Motion
from bayes_issa.space_use.master_equation.redistribution import Predictor
from bayes_issa.space_use.master_equation.solver import Mapper, Notes
from bayes_issa.space_use.master_equation.transient import CellStart
from bayes_issa.space_use.scene.frame import Frame
from bayes_issa.space_use.scene.schedule import Moment

_TOLERANCE = 2e-4
_SPLIT_SECONDS = 2.0


def single_ud(
    predictor: Predictor,
    frame: Frame,
    beta: Floats,
    cycle: Sequence[Moment],
    motions: Motion,
    *,
    relaxation: bool = False,
) -> tuple[Floats, Notes, float]:
    """Give the UD with NaN on no data, its notes, and the side of the solver's cells."""
    work = Workload([motions], len(cycle), len(predictor.sites), len(predictor.terms), precise=True)
    fine_enough = motions.mean_length / CELLS_PER_STEP
    join = int(fine_enough / frame.resolution)
    if work.memory(frame) > MOST_BYTES / 3 and join > 1:
        # The solution over the closed form changes little within a fraction of a step.
        coarse = Frame(frame.points, (frame.block[0] * join, frame.block[1] * join))
        work.require_room(coarse)
        blocks = Mapper(predictor, coarse)
        solved, notes = blocks.solve(beta, cycle, motions, _TOLERANCE, relaxation=relaxation)
        ratio = solved / np.maximum(blocks.closed_form(beta, cycle, motions), 1e-300)
        mapper = Mapper(predictor, frame)
        use = mapper.closed_form(beta, cycle, motions)
        use *= ratio.repeat(join, axis=0).repeat(join, axis=1)[: len(use), : use.shape[1]]
        return np.where(mapper.on_data, use / use.sum(), np.nan), notes, coarse.resolution

    work.require_room(frame)
    split = affordable_split(work, frame, _SPLIT_SECONDS)
    mapper = Mapper(predictor, frame, split)
    use, notes = mapper.solve(beta, cycle, motions, _TOLERANCE, relaxation=relaxation)
    return np.where(mapper.on_data, use, np.nan), notes, frame.resolution / split


def single_transient(
    predictor: Predictor,
    frame: Frame,
    beta: Floats,
    cycle: Sequence[Moment],
    motions: Motion,
    start: CellStart,
    steps: int,
    heading: float | None = None,
) -> tuple[Floats, Floats, Notes, float]:
    """Give what `Mapper.follow` does, with NaN on no data, and the side of the solver's cells."""
    work = Workload([motions], len(cycle), len(predictor.sites), len(predictor.terms), steps)
    work.require_room(frame)
    split = affordable_split(work, frame, _SPLIT_SECONDS)
    mapper = Mapper(predictor, frame, split)
    *maps, notes = mapper.follow(beta, cycle, motions, start, steps, heading)
    position, use = np.where(mapper.on_data, maps, np.nan)
    return position, use, notes, frame.resolution / split
