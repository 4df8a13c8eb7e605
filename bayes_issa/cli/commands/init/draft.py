"""A layer on its way into a model file, and its name."""

import os
import re
import unicodedata
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from bayes_issa.data.habitat.layer import Layer
from bayes_issa.data.strata.usable import is_reserved

_MOST_LETTERS = 40


class Question(NamedTuple):
    """What only the user can say. Each answer is a line of the model file, with when it holds."""

    text: str
    answers: dict[str, str]


@dataclass(eq=False)
class Draft:
    """One entry of [layers], with what has been found out about it.

    Attributes
    ----------
    label
        What to name it after.
    keys
        Those of the entry, other than its path.
    layer
        Its cells as plain numbers, once they have been opened.
    codes
        If the values are classes, each with its name or "".
    question, trial_nodata
        What ``run`` will ask about its values, and the answer with which it is tried until then.
    refusal
        Why the model leaves it out.
    """

    path: Path
    label: str
    keys: dict[str, Any] = field(default_factory=dict)
    name: str = ""
    layer: Layer | None = None
    codes: dict[int, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    question: Question | None = None
    trial_nodata: list[float] = field(default_factory=list)
    refusal: str | None = None


def usable(drafts: Sequence[Draft]) -> dict[Draft, Layer]:
    """The drafts that are still in the model, with their cells."""
    return {one: one.layer for one in drafts if one.layer is not None and not one.refusal}


def plain_name(text: str) -> str:
    """Lower-case ASCII letters, digits and underscores. Empty if the text has none."""
    letters = unicodedata.normalize("NFKD", text.casefold())
    bare = "".join(letter for letter in letters if not unicodedata.combining(letter))
    return "_".join(re.findall("[a-z0-9]+", bare))[:_MOST_LETTERS].rstrip("_")


def unused_name(name: str, taken: Collection[str]) -> str:
    """The name, with a number if it needs one."""
    numbered = (f"{name}_{number}" for number in range(2, len(taken) + 3))
    return next(each for each in (name, *numbered) if each not in taken)


def name_layers(drafts: Sequence[Draft], columns: Collection[str]) -> None:
    """Give names that a formula can use, and that mean nothing else in it."""
    plain, taken = [plain_name(draft.label) for draft in drafts], set(columns)
    for draft, name in zip(drafts, plain, strict=True):
        folders = {d.path.parent for d, other in zip(drafts, plain, strict=True) if other == name}
        if len(folders) > 1:
            name = plain_name(f"{draft.path.parent.name} {name}")
        if not name[:1].isalpha():
            name = f"layer_{name}".rstrip("_")
        if is_reserved(name) or name == "pi" or {name, f"{name}_start", f"{name}_end"} & {*columns}:
            name += "_layer"
        draft.name = unused_name(name, taken)
        taken.add(draft.name)


def written_path(path: Path, model: Path) -> str:
    """A path as the model file has it: relative to that file, and with / on every system."""
    whole = path.parent.resolve() / path.name
    try:
        relative = Path(os.path.relpath(whole, model.parent.resolve())).as_posix()
    except ValueError:  # another drive
        return Path(os.path.abspath(path)).as_posix()  # resolve() gives a mapped drive's server
    return f"./{relative}" if re.match(r"~|[^/]*:", relative) else relative
