"""The column by which our own tables say that their times only look like UTC."""

import pandas as pd

_COLUMN, _UNKNOWN = "tz_", "unknown"


def with_zone_note(frame: pd.DataFrame, zone_assumed: bool) -> pd.DataFrame:
    """A copy for the user. Unlike ``attrs``, a column is still there in a CSV file."""
    return frame.assign(**{_COLUMN: _UNKNOWN}) if zone_assumed else frame.copy(deep=False)


def without_zone_note(frame: pd.DataFrame) -> pd.DataFrame:
    """Take the mark of UTC off the times of such rows, so that they again state no zone."""
    if _COLUMN not in frame or not (unknown := frame[_COLUMN].isin([_UNKNOWN])).any():
        return frame
    texts = frame.filter(["t_", "t1_", "t2_"]).astype("str")
    bare = {
        name: text.mask(unknown, text.str.replace(r"(Z|\+00:?00)$", "", regex=True))
        for name, text in texts.items()
    }
    return frame.drop(columns=_COLUMN).assign(**bare) if bare else frame
