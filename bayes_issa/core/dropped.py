"""The table of all that was left out, by animal and reason."""

from typing import Literal

import pandas as pd
from numpy.typing import ArrayLike

type Unit = Literal["fix", "step", "control"]

_DTYPES = {"id": "str", "reason": "str", "unit": "str", "count": "int64"}


def count_dropped(ids: ArrayLike, reason: str, unit: Unit) -> pd.DataFrame:
    """Count dropped items, given the animal of each."""
    counts = pd.Series(ids, dtype="str").value_counts().sort_index()
    table = pd.DataFrame(
        {"id": counts.index, "reason": reason, "unit": unit, "count": counts.array}
    )
    return table.astype(_DTYPES)


def join_dropped(*tables: pd.DataFrame) -> pd.DataFrame:
    """Join counts in the order given. With no tables, return the empty one."""
    empty = pd.DataFrame(columns=list(_DTYPES)).astype(_DTYPES)
    return pd.concat([empty, *(table.astype(_DTYPES) for table in tables)], ignore_index=True)
