"""What a name in an expression stands for: numbers or classes."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_issa.core.arrays import Floats
from bayes_issa.core.errors import BayesIssaError


@dataclass(frozen=True, eq=False)
class Classes:
    """Values of a factor: `codes` index `levels`, and NaN is missing."""

    codes: Floats
    levels: tuple[str, ...]

    def equals(self, level: str) -> Floats:
        """1 where the class is `level`, 0 elsewhere, and NaN where it is missing."""
        code = self.levels.index(level) if level in self.levels else -1
        return np.where(np.isnan(self.codes), np.nan, self.codes == code)

    def to_categorical(self) -> pd.Categorical:
        """As a column of a table."""
        return pd.Categorical.from_codes(np.nan_to_num(self.codes, nan=-1).astype(int), self.levels)


# A plain string stands for one class everywhere. Arrays broadcast against each other.
type Value = Floats | Classes | float | str
type Values = Mapping[str, Value]


def refuse_not_finite(label: str, numbers: Floats) -> None:
    """Refuse a transformation that fails on some rows."""
    if count := int((~np.isfinite(numbers)).sum()):
        raise BayesIssaError(
            f"'{label}' is infinite or undefined on {count:,} of {numbers.size:,} rows, as the log "
            "of 0 or of a negative number is. Shift the variable, as in log(x + 1)."
        )
