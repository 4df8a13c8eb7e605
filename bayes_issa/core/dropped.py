"""The table of all that was left out, by animal and reason."""

from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

type Unit = Literal["fix", "step", "control"]

_DTYPES = {"id": "str", "reason": "str", "unit": "str", "count": "int64"}
_EMPTY = pd.DataFrame(columns=list(_DTYPES)).astype(_DTYPES)


def count_dropped(ids: ArrayLike, reason: str, unit: Unit) -> pd.DataFrame:
    """Count dropped items, given the animal of each."""
    if not np.size(ids):  # most reasons drop nothing, and pandas is slow to make a table
        return _EMPTY.copy()
    counts = pd.Series(ids, dtype="str").value_counts().sort_index()
    return pd.DataFrame({"id": counts.index, "reason": reason, "unit": unit, "count": counts.array})


def join_dropped(*tables: pd.DataFrame) -> pd.DataFrame:
    """Join counts in the order given. With no tables, return the empty one."""
    if not (filled := [table for table in tables if len(table)]):
        return _EMPTY.copy()
    return pd.concat(filled, ignore_index=True).astype(_DTYPES)
