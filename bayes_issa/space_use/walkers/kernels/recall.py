"""A walker's own past: `Work.past` has the metres east and north of its fixes, the newest first."""

from bayes_issa.core.arrays import Floats
from bayes_issa.space_use.walkers.kernels.jit import inner_kernel, summing
from bayes_issa.space_use.walkers.layout import STATE, Work


@inner_kernel
def remember(work: Work, state: Floats, east: float, north: float) -> None:
    """Put a fix before those of a walker's state, and give them to `recall`."""
    work.remembered[0] = count = (len(state) - STATE) // 2
    for axis, newest in enumerate((east, north)):
        kept, past = state[STATE + axis * count :], work.past[axis]
        past[0], older = newest, past[1:]
        for k in range(count - 1):
            older[k] = kept[k]
        for k in range(count):
            kept[k] = past[k]


@summing
def recall(
    work: Work, memory: int, adds: bool, east: float, north: float, inner: float, outer: float
) -> float:
    """The sum, or else the greatest, of the marks of the fixes in a ring around a place."""
    marks, x, y, total = work.marks[memory], work.past[0], work.past[1], 0.0
    least, most = max(inner, 0.0) ** 2, outer**2
    if adds:
        for k in range(work.remembered[0]):
            square = (x[k] - east) ** 2 + (y[k] - north) ** 2
            total += marks[k] * ((least <= square) & (square <= most))
        return total
    for k in range(work.remembered[0]):  # marks fall with age
        if least <= (x[k] - east) ** 2 + (y[k] - north) ** 2 <= most and marks[k]:
            return marks[k]
    return 0.0
