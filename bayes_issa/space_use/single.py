"""One UD, solved on the cells that suit the walk's steps and given on the cells asked for."""

import math
from collections.abc import Sequence

import numpy as np
from affine import Affine

from bayes_issa.core.arrays import Floats
from bayes_issa.habitat.grid import Grid
from bayes_issa.space_use.cost import MOST_BYTES, Workload
from bayes_issa.space_use.frame import Frame
from bayes_issa.space_use.mapper import Mapper, Notes
from bayes_issa.space_use.redistribution import Motion, Predictor
from bayes_issa.space_use.schedule import Moment

_TOLERANCE = 2e-4
_CELLS_PER_STEP = 4
_MOST_SPLIT = 8
_SPLIT_SECONDS = 2.0


def single_ud(
    predictor: Predictor, frame: Frame, beta: Floats, cycle: Sequence[Moment], motions: Motion
) -> tuple[Floats, Notes, float]:
    """Give the UD with NaN on no data, its notes, and the side of the solver's cells."""
    work = Workload([motions], len(cycle), len(predictor.sites), len(predictor.terms))
    fine_enough = predictor.mean_length(motions) / _CELLS_PER_STEP
    join = int(fine_enough / frame.resolution)
    if work.memory(frame) > MOST_BYTES / 3 and join > 1:
        # The solution over the closed form changes little within a fraction of a step.
        coarse = Frame(frame.points, (frame.block[0] * join, frame.block[1] * join))
        work.require_room(coarse)
        blocks = Mapper(predictor, coarse)
        solved, notes = blocks.solve(beta, cycle, motions, _TOLERANCE)
        ratio = solved / np.maximum(blocks.closed_form(beta, cycle, motions), 1e-300)
        mapper = Mapper(predictor, frame)
        use = mapper.closed_form(beta, cycle, motions)
        use *= ratio.repeat(join, axis=0).repeat(join, axis=1)[: len(use), : use.shape[1]]
        return np.where(mapper.on_data, use / use.sum(), np.nan), notes, coarse.resolution

    work.require_room(frame)
    split = min(math.ceil(frame.resolution / fine_enough), _MOST_SPLIT)
    while split > 1 and work.seconds(_split(frame, split)) > _SPLIT_SECONDS:
        split -= 1
    mapper = Mapper(predictor, frame, split)
    use, notes = mapper.solve(beta, cycle, motions, _TOLERANCE)
    return np.where(mapper.on_data, use, np.nan), notes, frame.resolution / split


def _split(frame: Frame, split: int) -> Frame:
    grid = frame.grid
    shape = (grid.shape[0] * split, grid.shape[1] * split)
    return Frame(Grid(grid.transform @ Affine.scale(1 / split), shape, grid.crs))
