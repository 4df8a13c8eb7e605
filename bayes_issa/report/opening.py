"""The first screen's answer: a few sentences, and a row for each animal if they are few."""

from collections.abc import Sequence

import pandas as pd

from bayes_issa.report.parts import Part
from bayes_issa.report.tables import Table

_CHIEF = 3  # comparisons


def chief_sentences(selection: Sequence[Part], others: Sequence[Part], ranges: Part) -> list[str]:
    """Each state's clearest comparisons, the sentences of `others`, and the widest ranges."""
    chief = [sentence for part in selection for sentence in part.sentences[: _share(selection)]]
    return [*chief, *(s for part in others for s in part.sentences), *filter(None, [ranges.brief])]


def animal_rows(selection: Sequence[Part], ranges: Part | None = None) -> Table | None:
    """Join the states' ratios. With `ranges`, only the chief ones, and then each widest range."""
    columns = []
    for state, part in enumerate(selection, 1):
        if part.table:
            own = _frame(part.table).iloc[:, : _share(selection) if ranges else None]
            columns.append(own.add_prefix(f"state {state}: " * (len(selection) > 1)))
    if ranges and ranges.table:
        areas = _frame(ranges.table)
        doubt = (
            areas["status"]
            .where(areas["status"] != "resident", "")
            .str.replace(r"(.+)", r", \1", regex=True)
        )
        columns.append((areas.iloc[:, -1] + doubt).to_frame(areas.columns[-1]))
    if not columns:
        return None
    rows = pd.concat(columns, axis=1).fillna("n/a")
    return Table(["animal", *rows], rows.reset_index().to_numpy().tolist(), 1)


def _share(selection: Sequence[Part]) -> int:
    return -(-_CHIEF // len(selection))


def _frame(table: Table) -> pd.DataFrame:
    return pd.DataFrame(table.rows, columns=table.header).set_index(table.header[0])
