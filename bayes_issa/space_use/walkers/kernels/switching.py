"""Draw the behavioural state of a walker's next step."""

import math

from bayes_issa.core.arrays import Floats
from bayes_issa.model.design.states import MOST_LOG_ODDS
from bayes_issa.space_use.walkers.kernels.jit import inlined, inner_kernel
from bayes_issa.space_use.walkers.layout import Program, Work


@inner_kernel
def next_behaviour(program: Program, work: Work, old: int, mark: float) -> int:
    """The state after `old`, for a uniform `mark`, or -1 if a term is not finite.

    An `old` of -1 gives one from the long-run shares, as at the start of a fitted sequence.
    """
    chances, count = work.chances, len(work.switching)
    for row in range(max(old, 0), count if old < 0 else old + 1):
        total = 0.0
        for new in range(count):
            log_odds = 0.0
            for term in range(len(program.switches)):
                log_odds += work.switching[row, new, term] * work.low[program.switches[term]]
            if not math.isfinite(log_odds):
                return -1
            chances[row, new] = math.exp(min(max(log_odds, -MOST_LOG_ODDS), MOST_LOG_ODDS))
            total += chances[row, new]
        for new in range(count):
            chances[row, new] /= total
    if old < 0:
        mark *= _long_run(chances, count)
    for new in range(count - 1):
        mark -= chances[old, new]
        if mark < 0:
            return new
    return count - 1


@inlined
def _long_run(chances: Floats, count: int) -> float:
    """Put the long-run odds in the last row (Grassmann, Taksar & Heyman 1985). Give their sum."""
    for last in range(count - 1, 0, -1):
        leaving = 0.0
        for new in range(last):
            leaving += chances[last, new]
        for old in range(last):
            chances[old, last] /= leaving
            for new in range(last):
                chances[old, new] += chances[old, last] * chances[last, new]
    chances[count, 0] = total = 1.0
    for new in range(1, count):
        chances[count, new] = 0.0
        for old in range(new):
            chances[count, new] += chances[count, old] * chances[old, new]
        total += chances[count, new]
    return total
