"""Import large libraries without searching them for garbage."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

# For garbage. Figures and the compiler make so many that Python's own searches take a seventh.
OBJECTS_A_SEARCH = 20_000


@contextmanager
def quick_imports() -> Iterator[None]:
    """Imports make many objects, which all live on. Searching them takes a seventh of the time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        # What a program has frozen must stay so. Python 3.12 starts with a few hundred.
        if gc.get_count()[0] > OBJECTS_A_SEARCH > gc.get_freeze_count():
            gc.freeze()
            gc.unfreeze()  # into the oldest generation, which is seldom searched
        if was_on:
            gc.enable()
