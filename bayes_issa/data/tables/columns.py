"""Find a column by its role, and read it as labels, numbers or flags."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa

from bayes_issa.core.arrays import Bools, Floats
from bayes_issa.core.errors import BayesIssaError, quoted, suggestion
from bayes_issa.core.findings import FindingKind, warn
from bayes_issa.data.tables.text.cells import NUMBER, clean_text, number_text

_FLAGS = dict.fromkeys(("true", "t", "yes", "y", "1", "wahr", "vrai"), True) | dict.fromkeys(
    ("false", "f", "no", "n", "0", "falsch", "faux"), False
)
_UNIT = re.compile(
    r"(?i)(?<=\w)[-._\s(\[]+((?:°|deg(?:rees?)?)[_ ]?(?:[NSEW]|east|north|west|south)?|dd"
    r"|(?<=[(\[])[NSEW]|decimal[_ ]degrees|wgs[_ ]?84|m|met(?:er|re)s|km|ft|feet"
    r"|rad|radians)[.)\]\s]*$"
)
# A table that was saved from a dBase file has each column's type after its name.
DBASE_TYPE = r",(?:[CNF],\d+(?:,\d+)?|[DLM])$"

NAMES_ALIKE = FindingKind(
    "names-alike",
    "caution",
    "data",
    "The names {names} are nearly alike, but are taken as different {kind}.",
    "If they are the same, spell them in one way.",
)


def column_key(name: object) -> str:
    """Reduce a name to what its spellings share: no case, punctuation or unit of place."""
    bare = _UNIT.sub("", re.sub(DBASE_TYPE, "", str(name)))
    return re.sub(r"[\W_]", "", bare).casefold()


def column_unit(name: str) -> str | None:
    """The unit of length or angle that ends a name, as ``km`` ends ``Easting (km)``."""
    found = _UNIT.search(name)
    return found[1].lower() if found else None


def name_words(name: str) -> list[str]:
    """Split a name such as ``GPSFixTime_utc`` into lower-case words."""
    return [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)]


def find_column(
    frame: pd.DataFrame,
    role: str,
    given: str | None,
    candidates: Sequence[str],
    *,
    required: bool = True,
) -> str | None:
    """Find the column that plays a role.

    Parameters
    ----------
    frame : pandas.DataFrame
    role : str
        The name of the option by which the user gives this column, such as ``"time"``.
    given : str or None
        The value of that option. If it is not None, the column must exist.
    candidates : sequence of str
        Usual names, best first. Case, punctuation and units do not matter, except to choose
        between columns that differ in nothing else.
    required : bool
        Whether to raise an error, or return None, if no candidate is there.

    Returns
    -------
    str or None
        The name as `frame` spells it.
    """
    if given is not None and not isinstance(given, str):
        raise BayesIssaError(f"{role}={given!r} must be the name of a column, as text.")
    wanted = candidates if given is None else [given]
    for name in wanted:
        matches = [column for column in frame.columns if column_key(column) == column_key(name)]
        if len(matches) == 1:
            return matches[0]
        if exact := [spelling for spelling in wanted if spelling in matches]:
            return exact[0]
        if matches:
            raise BayesIssaError(
                f"Each of the columns {quoted(matches)} could be the {role} column. "
                f"Choose one with {role}='{matches[0]}'."
            )
    if given is not None:
        raise BayesIssaError(
            f"{role}={given!r} is not a column of the table. {suggestion(given, frame.columns)}"
        )
    if required:
        raise BayesIssaError(
            f"No {role} column was recognised among {quoted(frame.columns, most=40)}. "
            f"Name it with {role}='...'."
        )
    return None


def columns_named(frame: pd.DataFrame, names: Sequence[str]) -> list[str]:
    """The columns that have one of these names, in the order of `names`."""
    keys = {column: column_key(column) for column in frame.columns}
    wanted = dict.fromkeys(map(column_key, names))
    return [column for key in wanted for column in keys if keys[column] == key]


def as_labels(series: pd.Series) -> pd.Series:
    """Return ids as trimmed text, with 7.0 as ``"7"``. Missing and blank ids are missing."""
    codes, distinct = pd.factorize(series)
    labels = pd.array([_label(value) or None for value in distinct.tolist()], dtype="str")
    if series.dtype == "str" and list(labels) == distinct.tolist():
        return series.copy(deep=False)
    return pd.Series(labels.take(codes, allow_fill=True), index=series.index, name=series.name)


def look_alikes(labels: Iterable[str], *, zeros: bool = False) -> list[list[str]]:
    """Sets of names that differ only in case, a final point, or the `zeros` that Excel drops."""
    spellings = defaultdict(list)
    for label in labels:
        key = unicodedata.normalize("NFKC", label).casefold().rstrip(".")
        spellings[key.lstrip("0") if zeros and key.isdigit() else key].append(label)
    return [group for group in spellings.values() if len(group) > 1]


def warn_of_look_alikes(labels: Iterable[str], kind: str, *, zeros: bool = False) -> None:
    """Point out names that are nearly alike."""
    if alike := [label for group in look_alikes(labels, zeros=zeros) for label in group]:
        warn(NAMES_ALIKE(names=quoted(alike), kind=kind))


def as_numbers(series: pd.Series) -> Floats:
    """Return a column as floats, with NaN where missing. Any other text is an error."""
    if series.dtype.kind in "iuf":
        return series.to_numpy(dtype=float, na_value=np.nan)
    cells = number_text(clean_text(pa.array(series.astype("str"))))
    text = pd.Series(pd.array(cells, dtype="str"))
    wrong = (text.notna() & ~text.str.match(NUMBER)).to_numpy()
    if wrong.any():
        raise BayesIssaError(
            f"Column '{series.name}' must hold numbers, but {describe_cells(series, wrong)}. "
            "Write plain numbers such as -115.25, or leave the cell empty."
        )
    return np.asarray(cells.cast(pa.float64()), dtype=float)


def as_flags(series: pd.Series, *, missing: bool) -> Bools:
    """Return a column of true and false, however spelled, with `missing` in its gaps."""
    text = as_labels(series).str.lower()
    wrong = (text.notna() & ~text.isin(_FLAGS)).to_numpy()
    if wrong.any():
        raise BayesIssaError(
            f"Column '{series.name}' must hold true or false, but "
            f"{describe_cells(series, wrong)}. Mend those cells, or rename the column."
        )
    true = text.isin([word for word, value in _FLAGS.items() if value])
    return np.where(text.isna(), missing, true)


def describe_cells(series: pd.Series, wrong: Bools) -> str:
    """Point at cells, for a message: ``data row 3 has 'x' (2 such rows in all)``."""
    rows = np.flatnonzero(wrong)
    others = f" ({len(rows)} such rows in all)" if len(rows) > 1 else ""
    row = series.index[rows[0]] if series.index.dtype.kind == "i" else rows[0]
    return f"data row {row + 1} has '{series.iloc[rows[0]]}'{others}"


def _label(value: object) -> str:
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return str(value).strip()
