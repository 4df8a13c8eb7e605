"""The rules by which input rows are always left out."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyproj

from bayes_issa.core.arrays import Bools, Floats, Ints
from bayes_issa.data.tables.columns import as_flags, as_labels, columns_named
from bayes_issa.data.telemetry.recognise.positions import is_located
from bayes_issa.geo.projection import LONLAT, transform_points

# Further than this from the other fixes, exactly (0, 0) is a collar's way to write "no fix".
_FAR_DEGREES, _FAR_METRES = 1.0, 100_000.0
# 0/0 in UTM zones 31 and 30, north and south, where a program that chooses the zone puts it.
_UTM_ORIGINS = [(x, y) for x in (166021.44, 833978.56) for y in (0, 1e7)]
_STATUS = (
    *("fix_type", "fix_status", "gps_fix_attempt", "navigation", "nav", "gps_status", "status"),
    "gps:fix-type-raw",
)
_SENSORS = ("sensor-type", "sensor", "location_type", "type")
_ARGOS_CLASSES = ("argos:lc", "lc", "location_class", "loc_class", "quality")
_GPS, _COARSE = r"(?i)gps|gnss", r"(?i)argos|doppler|radio|vhf|geoloc"
FAILED = (
    r"(?i)(?:^|[^a-z]|gps)(?:no.?(?:gps.?)?(?:fix|sat)|fail|timed?.?out|invalid|unsuccessful"
    r"|(?:not.?enough|too.?few|insufficient).?sat)"
)
_NO_SIGNAL = r"(?i)no.?fix|gps.?timed?.?out|(?:no|not.?enough|too.?few|insufficient).?sat"

REASONS = (
    *("no position", "position is 0, 0", "failed fix", "marked as an outlier", "not a GPS fix"),
    *("time in a clock change", "no time", "no animal id"),
)


def first_reasons(unusable: dict[str, Bools]) -> pd.Categorical:
    """The first of `REASONS` to leave each row out, given the rows of each. NaN keeps a row."""
    codes = np.select([unusable[reason] for reason in REASONS], range(len(REASONS)), -1)
    return pd.Categorical.from_codes(codes, REASONS)


def flagged_rows(frame: pd.DataFrame) -> dict[str, Bools]:
    """The rows that the table itself says are no fixes, by reason."""
    return {"failed fix": _failed(frame), "marked as an outlier": _marked_outliers(frame)}


def unlocated_rows(x: Floats, y: Floats, crs: pyproj.CRS) -> dict[str, Bools]:
    """The rows whose coordinates are no place, by reason."""
    return {"no position": np.isnan(x) | np.isnan(y), "position is 0, 0": _false_origin(x, y, crs)}


def other_sensors(frame: pd.DataFrame, ids: pd.Series, usable: Bools) -> Bools:
    """Mark the positions by Argos or radio, which err by kilometres, of animals that have GPS."""
    is_gps = _holding(frame, _SENSORS, _GPS)
    coarse = _holding(frame, _SENSORS, _COARSE) & ~is_gps
    return coarse & ids.isin(ids[is_gps & usable].unique()).to_numpy() if coarse.any() else coarse


def with_projected_origin(x: Floats, y: Floats, crs: pyproj.CRS | None) -> tuple[Floats, Floats]:
    """Turn back into (0, 0) a failed fix that was projected with the rest. No `crs` means UTM."""
    places = list(_UTM_ORIGINS) if crs is None or crs.utm_zone else []
    if crs is not None and crs.is_projected:
        origin = np.array(transform_points(np.zeros(1), np.zeros(1), LONLAT, crs)).ravel()
        places += [(float(origin[0]), float(origin[1]))] if np.isfinite(origin).all() else []
    for east, north in places:
        failed = (np.abs(x - east) < 1) & (np.abs(y - north) < 1)
        if not failed.any() or not (rest := ~failed & is_located(x, y)).any():
            continue
        if np.hypot(x[rest] - east, y[rest] - north).min() > _FAR_METRES:
            # Among fixes around the map's own origin, (0, 0) would pass for a real place.
            mark = 0.0 if np.hypot(x[rest], y[rest]).min() > _FAR_METRES else np.nan
            x, y = np.where(failed, mark, x), np.where(failed, mark, y)
    return x, y


def _false_origin(x: Floats, y: Floats, crs: pyproj.CRS) -> Bools:
    zero = (x == 0) & (y == 0)
    if not zero.any():
        return zero
    distance = np.hypot(x, y)
    far = _FAR_DEGREES if crs.is_geographic else _FAR_METRES
    elsewhere = distance[distance > 0]
    return zero & bool(elsewhere.min(initial=np.inf) > far)


def _failed(frame: pd.DataFrame) -> Bools:
    """Some collars repeat their last position when they get no new one."""
    rows = _holding(frame, ["eobs:status"], "^[BCD]$")
    for name in columns_named(frame, _STATUS):
        # A plain "status" may be that of a nest or a collar, which can fail with a good fix.
        rows |= _holding(frame[[name]], [name], FAILED if name.lower() != "status" else _NO_SIGNAL)
    # Movebank's good fixes are of type 2 and 3. Where there are none, 1 is another maker's code.
    if _holding(frame, ["gps:fix-type"], "^[23]").any():
        rows |= _holding(frame, ["gps:fix-type"], "^[01]$")
    # A GPS fix that was sent through Argos has the class of its message.
    if (invalid := _holding(frame, _ARGOS_CLASSES, "^Z$")).any():
        rows |= invalid & ~_holding(frame, _SENSORS, _GPS)
    return rows


def _holding(frame: pd.DataFrame, names: Sequence[str], pattern: str) -> Bools:
    """Mark the rows in which any of these columns has such text."""
    rows = np.zeros(len(frame), dtype=bool)
    for name in columns_named(frame, names):
        codes, values = pd.factorize(frame[name])
        found = as_labels(pd.Series(values)).str.contains(pattern).to_numpy(bool)
        rows |= np.append(found, False)[codes]
    return rows


def _marked_outliers(others: pd.DataFrame) -> Bools:
    """Apply Movebank's flags, among which a mark of valid overrules the automatic ones."""

    def marked(flag: str, value: bool = True) -> Bools:
        rows = np.zeros(len(others), dtype=bool)
        # Cut to a dBase file's ten letters, the two manual marks are alike, and visible decides.
        cut = flag.replace("-", "_")[:10]
        is_clear = "valid" not in flag and not columns_named(others, ["visible"])
        short = [name for name in others if is_clear and name.lower().replace("-", "_") == cut]
        for name in [*columns_named(others, [flag]), *short]:
            rows |= as_flags(others[name], missing=not value) == value
        return rows

    automatic = marked("algorithm-marked-outlier") | marked("import-marked-outlier")
    by_hand = marked("visible", False) | marked("manually-marked-outlier")
    return by_hand | (automatic & ~marked("manually-marked-valid"))


def track_order(fixes: pd.DataFrame) -> Ints:
    """Order rows by animal, time, x and y, so that what follows cannot depend on their order."""
    animals = pd.factorize(fixes["id"], sort=True)[0]
    times = fixes["t_"].astype("int64").to_numpy()
    order = np.lexsort((times, animals))
    moments = _moments(animals[order], times[order])
    tied = np.bincount(moments)[moments] > 1
    rows = order[tied]
    x, y = fixes["x_"].to_numpy()[rows], fixes["y_"].to_numpy()[rows]
    order[tied] = rows[np.lexsort((y, x, moments[tied]))]
    return order


def repeated_rows(fixes: pd.DataFrame, others: pd.DataFrame) -> tuple[Bools, Bools]:
    """Mark all but one fix of each animal and time, and those of them that lie somewhere else.

    The fix that stays makes the shortest path from the animal's previous time to its next.
    Ties go to the row with the fewest empty cells, then to the least x, y and other values.
    The rows must be in `track_order`, in metres.
    """
    animals = pd.factorize(fixes["id"])[0]
    moments = _moments(animals, fixes["t_"].astype("int64").to_numpy())
    sizes = np.bincount(moments)
    rows = np.flatnonzero(sizes[moments] > 1)
    repeated, elsewhere = np.zeros((2, len(fixes)), dtype=bool)
    if not len(rows):
        return repeated, elsewhere

    x, y = fixes["x_"].to_numpy(), fixes["y_"].to_numpy()
    mean_x, mean_y = np.bincount(moments, x) / sizes, np.bincount(moments, y) / sizes
    animal_at = animals[np.cumsum(sizes) - 1]
    path = np.zeros(len(rows))
    for shift in (-1, 1):
        near = np.clip(moments[rows] + shift, 0, len(sizes) - 1)
        exists = (near != moments[rows]) & (animal_at[near] == animals[rows])
        path += exists * np.hypot(x[rows] - mean_x[near], y[rows] - mean_y[near])

    cells = others.iloc[rows]
    values = [
        pd.factorize(cells[name].astype("str"), sort=True)[0]
        for name in sorted(cells.columns, reverse=True)
    ]
    gaps = cells.isna().to_numpy().sum(axis=1)
    ranked = rows[np.lexsort((*values, y[rows], x[rows], gaps, path, moments[rows]))]
    wins = np.append(True, np.diff(moments[ranked]) != 0)
    winner = ranked[wins][np.cumsum(wins) - 1]
    repeated[ranked] = ~wins
    elsewhere[ranked] = (x[ranked] != x[winner]) | (y[ranked] != y[winner])
    return repeated, elsewhere


def _moments(animals: Ints, times: Ints) -> Ints:
    """Number the distinct pairs of animal and time, in rows sorted by both."""
    return np.append(0, np.cumsum((np.diff(animals) != 0) | (np.diff(times) != 0)))
