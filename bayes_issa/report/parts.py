"""A piece of the page as plain data, which can be stored in a file and can fail on its own."""

import base64
import io
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image, ImageOps

from bayes_issa.core.errors import BayesIssaError, BayesIssaWarning
from bayes_issa.core.findings import FindingKind, warn
from bayes_issa.report.discretion import discreet, hidden
from bayes_issa.report.tables import Table

_DPI, _MARGIN = 115, 12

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


def attempt(title: str, make: Callable[[], Part]) -> Part:
    """Make a part, with our warnings as its notes. If that fails, the part says why."""
    try:
        with warnings.catch_warnings(record=True) as raised:
            warnings.simplefilter("always", BayesIssaWarning)
            part = make()
    except BayesIssaError as error:
        return Part(title, missing=discreet(str(error)))
    except Exception as error:
        why = f"{type(error).__name__}: {error}"
        warn(PART_FAILED(title=title, error=why))
        return Part(title, missing=discreet(f"It failed with {why}"), broken=True)
    notes = list(part.notes)
    for each in raised:
        if isinstance(each.message, BayesIssaWarning):
            notes.append(each.message.args[0])
        else:
            warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
    fresh = (note for note in dict.fromkeys(notes) if note not in part.findings)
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
