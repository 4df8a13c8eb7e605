"""CSV files in which a name stays text when a spreadsheet opens them."""

import csv
import os
import re

import pandas as pd

from bayes_issa.core.atomic import atomic_path

_FORMULA = re.compile(r"(?![+-]\d+(\.\d+)?\Z)(\s*[=+\-@]|[\t\r])")
# A spreadsheet would drop a zero, round, or split the cell.
_NEEDS_QUOTES = re.compile(r"\A(0\d+|\d{16,}|\d+[eE]\d+)\Z|[;\t]")


def write_csv(table: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Put an apostrophe before text that would be run as a formula. Other text is unchanged."""
    texts = [name for name in table if not pd.api.types.is_numeric_dtype(table[name])]
    quote = any(_NEEDS_QUOTES.search(str(cell)) for name in texts for cell in table[name].unique())
    safe = table.copy()
    for name in texts:
        safe[name] = table[name].astype(object).map(_inert)
    with atomic_path(path) as temporary:
        quoting = csv.QUOTE_NONNUMERIC if quote else csv.QUOTE_MINIMAL
        safe.rename(columns=_inert).to_csv(temporary, index=False, quoting=quoting)


def _inert(cell: object) -> object:
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell
