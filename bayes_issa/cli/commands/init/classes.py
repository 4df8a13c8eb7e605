"""Choose classes that the animals use often enough for a fit."""

import numpy as np
import pandas as pd

from bayes_issa.cli.commands.init.draft import Draft, plain_name, unused_name
from bayes_issa.core.arrays import Floats
from bayes_issa.data.habitat.sources.coding import OTHER_CLASS

_MOST_CLASSES = 8
_LEAST_SHARE = 0.02
_FEWEST_STEPS = 20


def choose_classes(draft: Draft, used: Floats) -> None:
    """Give the draft its classes, the most used first, from the codes at the steps' ends."""
    members = _members(dict.fromkeys(map(int, np.unique(used)), "") | draft.codes)
    counts = pd.Series({name: np.isin(used, codes).sum() for name, codes in members.items()})
    ranked = counts.drop(OTHER_CLASS, errors="ignore").sort_values(ascending=False, kind="stable")
    common = int((ranked >= max(_FEWEST_STEPS, _LEAST_SHARE * len(used))).sum())
    named = max(1, min(common, _MOST_CLASSES - (len(counts) > _MOST_CLASSES)))
    # The rest need enough steps too, or only the prior would set their coefficient.
    if 1 < named < len(counts) and len(used) - ranked[:named].sum() < _FEWEST_STEPS:
        named -= 1
    names = list(ranked.index[:named])
    rest = [name for name in members if name not in names]
    if len(rest) == 1:  # nothing is gathered, so it keeps its name
        names, rest = [*names, *rest], []
    draft.keys["classes"] = {name: members[name] for name in names if name != OTHER_CLASS}
    shares = [f"{name} {counts[name] / len(used):.0%}" for name in names]
    if rest:
        gathered = ", ".join(name.removeprefix("code_") for name in rest)
        shares.append(f"{OTHER_CLASS} {counts[rest].sum() / len(used):.0%} (the rest: {gathered})")
    draft.notes.append(
        f"Its values look like classes. Steps end in {', '.join(shares)}. The first is the "
        "reference. Name and merge them to suit your question, or write classes = false if the "
        "values are amounts."
    )


def _members(labels: dict[int, str]) -> dict[str, list[int]]:
    """The codes of each class. Those that share a label are one."""
    by_label: dict[str | int, list[int]] = {}
    for code, label in sorted(labels.items()):
        by_label.setdefault(label or code, []).append(code)
    members: dict[str, list[int]] = {}
    for key, codes in by_label.items():
        name = plain_name(key) if isinstance(key, str) else ""
        members[unused_name(name or f"code_{codes[0]}", members)] = codes
    return members
