"""Keep coordinates out of all that is drawn and written for a page."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from bayes_issa.fit.fit import Fit
from bayes_issa.fit.posterior.whereabouts import Whereabouts

# Any plot may print a term or draw the ground, and those of `bi.plot` keep their coordinates.
_HIDDEN: ContextVar[Whereabouts | None] = ContextVar("hidden", default=None)


@contextmanager
def discretion(fit: Fit, *, coordinates: bool) -> Iterator[None]:
    """Within this, parts and pages do not tell where the animals were, unless `coordinates`."""
    token = _HIDDEN.set(None if coordinates else Whereabouts.of(fit.posterior.study))
    try:
        yield
    finally:
        _HIDDEN.reset(token)


def hidden() -> Whereabouts | None:
    """What must not be shown, if anything."""
    return _HIDDEN.get()


def discreet(text: str) -> str:
    """A sentence or a label, without what must not be shown."""
    return places.without_places(text) if (places := hidden()) else text
