"""A table's column as the numbers or classes that an expression takes."""

import numpy as np
import pandas as pd

from bayes_issa.core.arrays import Floats
from bayes_issa.core.errors import BayesIssaError, quoted
from bayes_issa.data.tables.columns import look_alikes, warn_of_look_alikes
from bayes_issa.expressions.values import Classes


def column_values(column: pd.Series) -> Floats | Classes:
    """Numbers for a numeric or logical column, and classes for text."""
    if pd.api.types.is_timedelta64_dtype(column) or pd.api.types.is_datetime64_any_dtype(column):
        raise BayesIssaError(
            f"The column '{column.name}' holds times, which a formula cannot use. "
            "Use 'hour' or 'night', or add a column of numbers."
        )
    if pd.api.types.is_numeric_dtype(column) or pd.api.types.infer_dtype(column) == "boolean":
        return column.to_numpy(float, na_value=np.nan)
    classes = pd.Categorical(column)
    levels = tuple(map(str, classes.categories))
    if not isinstance(column.dtype, pd.CategoricalDtype):
        _refuse_numbers_with_stray_text(str(column.name), levels)
        # Short codes, such as Aa and aa, may well differ.
        if words := [alike for alike in look_alikes(levels) if len(alike[0]) > 3]:
            raise BayesIssaError(
                f"The classes {quoted(words[0])} of '{column.name}' are nearly alike. Are they "
                "one? If so, spell them in one way. If not, give them names that differ more."
            )
        warn_of_look_alikes(levels, f"classes of '{column.name}'")
    return Classes(np.where(classes.codes < 0, np.nan, classes.codes), levels)


def _refuse_numbers_with_stray_text(name: str, levels: tuple[str, ...]) -> None:
    """One stray word turns a column of numbers into a factor with a class for each number."""
    texts = pd.Series(levels, dtype="str")
    is_text = pd.to_numeric(texts, errors="coerce").isna()
    if len(levels) > 10 and is_text.any() and texts.str.fullmatch(r"[-+]?\d+(,\d+)*").all():
        raise BayesIssaError(
            f"The column '{name}' holds numbers such as '{levels[is_text.idxmax()]}', whose comma "
            "may mark decimals or thousands. Save it with decimal points and no marks of thousands."
        )
    if len(levels) > 10 and 0 < is_text.mean() < 0.2:
        raise BayesIssaError(
            f"The column '{name}' holds numbers, but also the text '{levels[is_text.idxmax()]}'. "
            "Correct that value, or leave it empty."
        )
