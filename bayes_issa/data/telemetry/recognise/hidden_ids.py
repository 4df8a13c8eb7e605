"""Find a column that names the animals, though its own name is not known, from the tracks."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from bayes_issa.core.arrays import Bools, Floats, Ints
from bayes_issa.core.errors import BayesIssaError, quoted
from bayes_issa.data.tables.columns import name_words
from bayes_issa.data.telemetry.recognise.animals import DEVICE_WORDS

_ANIMAL_WORDS = {
    *("animal", "individual", "indiv", "ind", "subject", "serial", "deployment", *DEVICE_WORDS)
}
# Habitats, trips and files have these too, so the tracks must bear them out.
_ID_WORDS = {"id", "ids", "ident", "identifier", "name", *_ANIMAL_WORDS}
# Columns with these words describe a fix or a period, unless they are also named like an id.
_NOT_ANIMALS = {
    *("year", "yr", "age", "month", "week", "day", "date", "season", "time", "timestamp"),
    *("timezone", "fix", "status", "mortality", "voltage", "schedule", "zone", "origin"),
    *("navigation", "dop", "validated", "satellites", "sats", "predeployment", "error", "uplink"),
    *("geofence", "study", "project", "species", "taxon", "sensor"),
    *("period", "phase", "stage", "session", "treatment"),
}
# Several animals share one of these, so their collars may well follow one another.
_GROUP_WORDS = {
    *("site", "area", "region", "location", "locality", "place", "park", "country"),
    *("population", "herd", "pack", "group", "colony", "territory"),
}


@dataclass(frozen=True, eq=False)
class _Paths:
    """Fixes in order of track and time, each with its row in the table."""

    rows: Ints
    tracks: Ints
    times: Ints
    places: np.ndarray

    @classmethod
    def of(cls, fixes: pd.DataFrame) -> Self:
        times = fixes["t_"].astype("int64").to_numpy()
        places = fixes["x_"].to_numpy() + 1j * fixes["y_"].to_numpy()
        tracks = pd.factorize(fixes["id"])[0]
        rows = np.lexsort((times, tracks))
        return cls(rows, tracks[rows], times[rows], places[rows])

    def taken(self, picks: Ints | Bools) -> Self:
        return type(self)(*(each[picks] for each in vars(self).values()))

    def split_by(self, groups: Ints) -> Self:
        parts = self.tracks * (groups.max() + 1) + groups
        split = type(self)(self.rows, parts, self.times, self.places)
        return split.taken(np.argsort(parts, kind="stable"))

    def of_moves(self, values: np.ndarray) -> Floats:
        """The size of the change in `values` from each fix to the next of its track."""
        return np.abs(np.diff(values))[np.diff(self.tracks) == 0]


def refuse_hidden_ids(fixes: pd.DataFrame, others: pd.DataFrame, for_one: str) -> None:
    """Ask about a table with no known id column, if another column seems to name animals.

    `fixes` has ``id t_ x_ y_`` and `others` the remaining columns, both in the table's order.
    `for_one` is the option that says that the table is of one animal.
    """
    if name := hidden_id(fixes, others):
        raise BayesIssaError(
            f"No id column was recognised, but '{name}' seems to tell animals apart "
            f"({quoted(others[name].dropna().unique(), most=4)}). Give id='{name}' if it does, "
            f"or {for_one}."
        )


def hidden_id(fixes: pd.DataFrame, others: pd.DataFrame) -> str | None:
    """The column that most likely tells apart several animals within one track."""
    whole, found = _Paths.of(fixes), {}
    for name in others.columns:
        words = {*name_words(name)}
        is_named = bool(words & _ID_WORDS)
        if _describes_fixes(others[name]) and not is_named:
            continue
        paths, groups, count = _grouped(whole, others[name], is_named=is_named)
        if count > 1 and (
            _are_tracked_together(paths, groups)
            or _changes_at_breaks(paths, groups, count)
            or (is_named and _has_own_schedules(paths, groups, words))
        ):
            found[name] = is_named, count
    return max(found, key=found.__getitem__, default=None)


def check_collars(fixes: pd.DataFrame, others: pd.DataFrame, collar: str) -> None:
    """Refuse to take collars for animals if a collar changed animals, or an animal collars."""
    whole = _Paths.of(fixes)
    for name in others.columns:
        words = {*name_words(name)}
        if _describes_fixes(others[name]) or words & {*DEVICE_WORDS}:
            continue
        is_named = bool(words & _ID_WORDS)
        paths, groups, count = _grouped(whole, others[name], is_named=is_named)
        if not count:
            continue
        if paths.of_moves(groups).any():
            happened = "a collar was worn by several animals"
            is_shown = (is_named and _has_own_schedules(paths, groups, words)) or (
                _changes_at_breaks(paths, groups, count) and _are_in_turn(paths, groups)
            )
        else:
            happened = "an animal wore several collars"
            # By chance, a sex or a herd may have only collars that follow one another.
            is_shown = is_named or (count > 2 and others[name].dtype.kind == "O")
            if words & _GROUP_WORDS and not words & _ANIMAL_WORDS:
                continue
            is_shown = is_shown and count < len({*paths.tracks}) and _are_in_turn(paths, groups)
        if is_shown:
            raise BayesIssaError(
                f"'{name}' ({quoted(others[name].dropna().unique(), most=4)}) groups the fixes "
                f"otherwise than '{collar}', as if {happened}. Give id='{name}' if that names the "
                f"animals, or id='{collar}' if each collar is one animal."
            )


def _describes_fixes(column: pd.Series) -> bool:
    """Text under a name such as bird_year is not a year, but an animal in a year."""
    words = {*name_words(str(column.name))}
    if column.dtype.kind == "O" and words - _NOT_ANIMALS:
        words -= {"year", "yr", "season"}
    return bool(words & _NOT_ANIMALS)


def _grouped(paths: _Paths, column: pd.Series, *, is_named: bool) -> tuple[_Paths, Ints, int]:
    """The fixes that have a value, their groups, and how many: 0 if these cannot be animals."""
    is_counter = column.dtype.kind in "iuf" and "burst" in name_words(str(column.name))
    if column.dtype.kind in "bmM" or column.dtype.name == "geometry" or is_counter:
        return paths, paths.tracks, 0
    codes, values = pd.factorize(column.astype("str") if column.dtype == object else column)
    groups = codes[paths.rows]
    if len(values) > (len(column) - 1 if is_named else len(column) / 2):  # It numbers the fixes.
        return paths, groups, 0
    has_value = groups >= 0
    return paths if has_value.all() else paths.taken(has_value), groups[has_value], len(values)


def _changes_at_breaks(paths: _Paths, groups: Ints, count: int) -> bool:
    """Say whether groups come in stretches, with a pause or a leap between, as a recapture has."""
    changes = paths.of_moves(groups) > 0
    if not 0 < int(changes.sum()) <= min(2 * count, len(changes) // 2):
        return False
    gaps, lengths = paths.of_moves(paths.times), paths.of_moves(paths.places)
    pauses = gaps[changes] > 2 * np.quantile(gaps[~changes], 0.95)
    leaps = lengths[changes] > 5 * np.quantile(lengths[~changes], 0.95)
    return bool((pauses | leaps).mean() >= 0.5)


def _are_in_turn(paths: _Paths, groups: Ints) -> bool:
    """Say whether each group is on one track at a time, but for a short overlap."""
    spans = pd.Series(paths.times).groupby([groups, paths.tracks]).agg(["min", "max"])
    worn = (spans["max"] - spans["min"]).groupby(level=0).sum()
    whole = spans["max"].groupby(level=0).max() - spans["min"].groupby(level=0).min()
    return bool((worn <= 1.1 * whole).all())


def _has_own_schedules(paths: _Paths, groups: Ints, words: set[str]) -> bool:
    """Say whether the fixes are more regular apart. Those of relaying satellites are less so.

    A tie is enough if the column's `words` are of animals, or if the places are not yet known.
    """

    def regular_share(paths: _Paths) -> float:
        gaps = paths.of_moves(paths.times)
        usual = np.median(gaps) if len(gaps) else 0
        return float(np.mean(np.abs(gaps - usual) < usual / 10)) if usual else 0.0

    gain = regular_share(paths.split_by(groups)) - regular_share(paths)
    return gain >= (-0.2 if words & _ANIMAL_WORDS or not paths.places.any() else 0.2)


def _are_tracked_together(paths: _Paths, groups: Ints) -> bool:
    """Say whether the groups overlap in time, each on a path of its own."""
    changes, split = paths.of_moves(groups) > 0, paths.split_by(groups)
    count = np.count_nonzero(np.diff(split.tracks)) + 1
    if changes.sum() < count or count == len(groups):
        return False
    if np.count_nonzero(np.diff(groups[np.argsort(paths.rows)])) < count:
        return True  # The table lists one after the other.
    repeats = paths.of_moves(paths.times) == 0
    if repeats.mean() > 0.2 and (split.of_moves(split.times) == 0).mean() < 0.02:
        # A measurement parts repeated times too, but takes many more values to do it.
        return bool(count <= 4 * np.unique(paths.times, return_counts=True)[1].max())
    # Merged animals zigzag between each other, so splitting them shortens the moves.
    apart, merged = split.of_moves(split.places), paths.of_moves(paths.places)
    return bool(
        2 * apart.mean() < merged.mean() and 2 * np.median(apart) < np.median(merged[changes])
    )
