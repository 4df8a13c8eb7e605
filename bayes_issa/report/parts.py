"""A piece of the page as plain data, which can be stored in a file and can fail on its own."""

import base64
import gc
import io
import re
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image, ImageOps

from bayes_issa.core.cores import ready_for_threads
from bayes_issa.core.errors import BayesIssaError
from bayes_issa.core.findings import Finding, FindingKind, heard, warn
from bayes_issa.core.importing import OBJECTS_A_SEARCH
from bayes_issa.core.parallel import later
from bayes_issa.report.discretion import discreet, hidden
from bayes_issa.report.tables import Table

_DPI, _MARGIN = 115, 12
# Matplotlib never lets go of the GIL, so a check would wait Python's 5 ms after each NumPy call.
_SWITCH_SECONDS = 3e-4
_GIVEN_UP: ContextVar[threading.Event | None] = ContextVar("given_up", default=None)

PART_FAILED = FindingKind(
    "report-part-failed",
    "note",
    "run",
    "The report lacks '{title}'. It failed with {error}",
    when="The rest stands. Call the plot or the check from Python to see the whole error.",
)


@dataclass(frozen=True)
class Part:
    """Sentences, then a picture with its caption, then a table. Any may be missing.

    Attributes
    ----------
    findings
        What a check holds against the fit, the most severe first, in words.
    found
        The same, as `Finding.to_data` gives them.
    picture
        A PNG, in base 64.
    answer
        What a reader should see only after a guess.
    missing, broken
        Why there is nothing to show, and whether that is a fault of the package.
    caveat
        What a check had to leave out, or could not settle.
    method
        Sentences for the methods.
    brief
        A sentence for the first screen.
    explorer
        What the map to explore shows.
    """

    title: str = ""
    sentences: tuple[str, ...] = ()
    findings: tuple[str, ...] = ()
    picture: str = ""
    caption: str = ""
    table: Table | None = None
    answer: str = ""
    notes: tuple[str, ...] = ()
    missing: str = ""
    broken: bool = False
    caveat: str = ""
    method: str = ""
    found: tuple[dict[str, str], ...] = ()
    brief: str = ""
    explorer: dict[str, Any] | None = None


class Easel:
    """One thread that draws, while the caller's runs the checks. Only one may use Matplotlib.

    The caller's `findings` wait until it is done, since its libraries may be silencing warnings.
    """

    def __init__(self, thread: ThreadPoolExecutor, findings: list[Finding]) -> None:
        self._thread, self.findings = thread, findings

    def later[T](self, make: Callable[..., T], *arguments: Any) -> Callable[[], T]:
        """Queue the work. Give a function that waits for it, and then gives its warnings."""
        in_context: Callable[..., Any] = copy_context().run
        return later(partial(self._thread.submit, in_context), make, *arguments)


@contextmanager
def drawing() -> Iterator[Easel]:
    """After an error or Ctrl-C, only the part that is under way is finished."""
    interval, thresholds = sys.getswitchinterval(), gc.get_threshold()
    token = _GIVEN_UP.set(given_up := threading.Event())
    findings: list[Finding] = []
    try:
        sys.setswitchinterval(_SWITCH_SECONDS)
        gc.set_threshold(OBJECTS_A_SEARCH)
        with heard() as findings, ready_for_threads(), ThreadPoolExecutor(1) as thread:
            try:
                yield Easel(thread, findings)
            finally:
                given_up.set()
    finally:
        _GIVEN_UP.reset(token)
        sys.setswitchinterval(interval)
        gc.set_threshold(*thresholds)
        for finding in findings:
            warn(finding)


def attempt(title: str, make: Callable[[], Part]) -> Part:
    """Make a part, with our warnings as its notes. If that fails, the part says why."""
    if (given_up := _GIVEN_UP.get()) and given_up.is_set():
        return Part(title)
    try:
        with heard() as findings:
            part = make()
    except BayesIssaError as error:
        return Part(title, missing=discreet(str(error)))
    except Exception as error:
        why = f"{type(error).__name__}: {error}"
        warn(PART_FAILED(title=title, error=why))
        return Part(title, missing=discreet(f"It failed with {why}"), broken=True)
    fresh = (note for note in dict.fromkeys([*part.notes, *findings]) if note not in part.findings)
    return _screened(replace(part, title=title, notes=tuple(fresh)))


def _screened(part: Part) -> Part:
    """A part may be stored in a file, which must tell no more than the page."""
    if table := part.table:  # whose figures are never coordinates
        rows = [[*map(discreet, row[: table.names]), *row[table.names :]] for row in table.rows]
        table = replace(table, rows=rows)
    return replace(
        part,
        sentences=tuple(map(discreet, part.sentences)),
        findings=tuple(map(discreet, part.findings)),
        notes=tuple(map(discreet, part.notes)),
        table=table,
        caveat=discreet(part.caveat),
        method=discreet(part.method),
    )


def pictured(title: str, draw: Callable[[], Figure], caption: str) -> Part:
    """A part that is one plot."""
    return attempt(title, lambda: Part(picture=encoded(draw()), caption=caption))


def encoded(figure: Figure) -> str:
    """A figure as a PNG, in base 64."""
    names = places.coordinates if (places := hidden()) else ()
    for axes in figure.axes:
        if any(re.match(rf"{re.escape(name)}(?!\w)", axes.get_xlabel()) for name in names):
            axes.set_xticks([])
    # savefig would lay it out, draw it unseen to find its edges, and only then draw it.
    figure.set_dpi(_DPI)
    (canvas := FigureCanvasAgg(figure)).draw()
    image = Image.frombuffer("RGBA", canvas.get_width_height(), canvas.buffer_rgba()).convert("RGB")
    return png(ImageOps.expand(image.crop(ImageOps.invert(image).getbbox()), _MARGIN, "white"))


def png(image: Image.Image) -> str:
    """In base 64."""
    image.save(picture := io.BytesIO(), "png", compress_level=3)
    return base64.b64encode(picture.getvalue()).decode()
