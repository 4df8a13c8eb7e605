"""What a file says of its table outside the cells."""

from dataclasses import dataclass

import pandas as pd

_KEY = "bayes_issa.about"


@dataclass(frozen=True)
class About:
    """The lines around a table; or an R object's CRS, and its columns of points, ids and times.

    `says_na` has the columns of names in which a gap is a word such as NA, which may be a name.
    """

    notes: tuple[str, ...] = ()
    crs: str | None = None
    points: tuple[str, str] | None = None
    id_column: str | None = None
    time_column: str | None = None
    says_na: tuple[str, ...] = ()

    def attached_to(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Keep this with `frame`, where `about` finds it."""
        frame.attrs = {_KEY: self} if self != About() else {}
        return frame


def about(frame: pd.DataFrame) -> About:
    """What was attached to a table when it was read."""
    found = frame.attrs.get(_KEY)
    return found if isinstance(found, About) else About()
