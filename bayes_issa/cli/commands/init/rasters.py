"""What each raster file holds: its bands, its no-data value, and whether it has classes."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy import ndimage

from bayes_issa.cli.commands.init.draft import Draft
from bayes_issa.core.arrays import Bools, Floats
from bayes_issa.core.errors import BayesIssaError
from bayes_issa.data.habitat.layer import Layer
from bayes_issa.data.habitat.sources.coding import Coding
from bayes_issa.data.habitat.sources.cube import cube_slices, is_cube, stored_map_names
from bayes_issa.data.habitat.sources.opening import open_raster, require_plain_raster
from bayes_issa.data.habitat.sources.raster import Band
from bayes_issa.data.habitat.sources.survey import likely_codes, surveyed
from bayes_issa.data.habitat.varying.dates import has_date
from bayes_issa.data.telemetry.steps import Steps
from bayes_issa.geo.projection import transform_points

_MOST_BANDS = 12
_FEWEST_DATES = 3
_FEW_VALUES = 20
# A sample of a vast raster may then have missed the study area.
_MOSTLY_EMPTY = 0.99
# A value on which more of the steps end is more likely a measurement than a gap.
_MOST_USE_OF_A_GAP = 0.05
_IN_TIME = "It seems to hold {} times. To use it, take out the #s and give [ud] a time, with 'at'."


def draft_layers(paths: Sequence[Path], steps: Steps, crs: str | None) -> list[Draft]:
    """A draft for each band or variable. Rasters that state no CRS are tried in `crs`."""
    drafts = []
    for series in _by_series(paths):
        if len(series) > 1:
            label = re.sub(r"\d+", "", series[0].stem)
            refusal = _IN_TIME.format(len(series))
            drafts.append(Draft(series[0], label, {"dated": series}, refusal=refusal))
        else:
            drafts += _variables(series[0]) if is_cube(series[0]) else _bands(series[0])
    for draft in drafts:
        try:
            if not draft.refusal:
                _open(draft, crs)
                _find_gaps(draft, steps)
                _find_codes(draft, steps)
        except BayesIssaError as error:
            draft.refusal = str(error)
    return drafts


def at_ends(layer: Layer, steps: Steps) -> Floats:
    """The layer where each step ends."""
    frame = steps.to_frame()
    return layer.sample(frame["x2_"].to_numpy(), frame["y2_"].to_numpy(), steps.crs)


def _by_series(paths: Sequence[Path]) -> list[list[Path]]:
    """Put together the files whose names differ only in a date."""
    alike: dict[object, list[Path]] = {}
    for path in dict.fromkeys(paths):
        key = (path.parent, re.sub(r"\d", "0", path.name)) if has_date(path.stem) else path
        alike.setdefault(key, []).append(path)
    return [
        series
        for files in alike.values()
        for series in ([files] if len(files) >= _FEWEST_DATES else [[file] for file in files])
    ]


def _bands(path: Path) -> list[Draft]:
    require_plain_raster(path)
    with open_raster(path) as raster:
        labels = [label or "" for label in raster.descriptions]
    if len(labels) <= 1:
        return [Draft(path, path.stem)]
    if len(labels) >= _FEWEST_DATES and all(map(has_date, labels)):
        return [Draft(path, path.stem, {"dated": path}, refusal=_IN_TIME.format(len(labels)))]
    if len(labels) > _MOST_BANDS:
        refusal = f"It has {len(labels)} bands. Take out the #s, and choose one."
        return [Draft(path, path.stem, {"band": 1}, refusal=refusal)]
    return [
        Draft(path, label or f"{path.stem} {number}", {"band": number})
        for number, label in enumerate(labels, 1)
    ]


def _variables(path: Path) -> list[Draft]:
    names = stored_map_names(path)
    drafts = [Draft(path, name if names[1:] else path.stem, {"variable": name}) for name in names]
    for draft in drafts:
        try:
            count = len(cube_slices(path, str(path), draft.keys["variable"], Coding(), None)[0])
        except BayesIssaError:  # opening it as a layer says why
            continue
        if count > 1:
            draft.keys["dated"], draft.refusal = path, _IN_TIME.format(count)
    return drafts or [Draft(path, path.stem)]


def _open(draft: Draft, crs: str | None) -> None:
    try:
        draft.layer = Layer(draft.path, **draft.keys)
    except BayesIssaError as error:
        if "CRS" not in str(error):
            raise
        if crs is None:
            raise BayesIssaError(f"{error} If it is the tracks' own, give init --crs.") from error
        draft.keys["crs"] = crs
        draft.layer = Layer(draft.path, **draft.keys)
        draft.notes.append("The file states no CRS, so it is given that of the tracks. Check this.")


def _band(draft: Draft) -> Band:
    assert draft.layer is not None
    assert isinstance(draft.layer._cells, Band)
    return draft.layer._cells


def _find_gaps(draft: Draft, steps: Steps) -> None:
    """Write down the values that mean no data. One in doubt that many steps end on is asked."""
    band = _band(draft)
    as_stored = Layer(draft.path, **draft.keys, nodata=np.nan)
    ends = (at_ends(as_stored, steps) - band.offset) / band.scale
    found = band.gaps.judged(ends.round() if band.scale != 1 else ends, band._survey)
    gaps = {value for value, own in found.items() if own.is_sure}
    doubted = found.keys() - gaps
    signs = band.class_signs
    if signs.get(0) == "" and len(signs) > 3 and _lies_outside(band._survey() == 0):
        doubted.add(0.0)
    gaps |= {value for value in doubted if np.isclose(ends, value).mean() <= _MOST_USE_OF_A_GAP}
    if gaps:
        values = [int(v) if v % 1 == 0 and abs(v) < 2**53 else v for v in sorted(gaps)]
        draft.keys["nodata"] = values if values[1:] else values[0]
        draft.notes.append(
            f"{' and '.join(f'{value:g}' for value in values)} looks like no data, though the file "
            "does not flag it. If it is a real value, write nan in its place."
        )
    if 0 in doubted - gaps - found.keys():
        draft.notes.append(
            f"0 looks like no data, but {np.mean(ends == 0):.0%} of the steps end on it. If it "
            "is, add it to nodata."
        )
    draft.layer = Layer(draft.path, **draft.keys)
    at_ends(draft.layer, steps)  # asks about the rest


def _lies_outside(own: Bools) -> bool:
    """Whether nearly all these cells are one stretch that reaches the edge, as unmapped land is."""
    patches = ndimage.label(own)[0]
    rim = np.concatenate([patches[[0, -1]].ravel(), patches[:, [0, -1]].ravel()])
    sizes = np.bincount(patches.ravel())[rim[rim > 0]]
    return bool(sizes.max(initial=0) > max(0.9 * own.sum(), 0.01 * own.size))


def _near_tracks(band: Band, steps: Steps) -> Floats:
    """A survey of the block of cells in which the steps end."""
    frame = steps.to_frame()
    x, y = transform_points(
        frame["x2_"].to_numpy(), frame["y2_"].to_numpy(), steps.crs, band.grid.crs
    )
    _, rows, columns = band.grid.locate(x, y)
    if not len(rows):
        return np.full((1, 1), np.nan)
    top, left = int(rows.min()), int(columns.min())

    def read(down: slice, across: slice) -> Floats:
        return band.read(
            slice(top + down.start, top + down.stop), slice(left + across.start, left + across.stop)
        )

    return surveyed(read, (int(rows.max()) + 1 - top, int(columns.max()) + 1 - left))


def _find_codes(draft: Draft, steps: Steps) -> None:
    band = _band(draft)
    cells, signs = band.sampled_data() * band.scale + band.offset, band.class_signs
    if not signs and np.isnan(cells).mean() > _MOSTLY_EMPTY:
        cells = _near_tracks(band, steps)
        signs = dict.fromkeys(likely_codes(cells), "")
    values = np.unique(cells[~np.isnan(cells)])
    are_few = 2 <= len(values) <= _FEW_VALUES and not (values % 1).any()
    if signs:
        draft.codes = {k: v for k, v in signs.items() if k not in band.coding.flags}
    elif are_few and len(values) == 2 and values.tolist() != [0, 1]:
        draft.codes = {code: band._legend().get(code, "") for code in map(int, values)}
    elif values.tolist() == [0, 1]:
        draft.notes.append("It is 0 or 1, so its coefficient compares 1 with 0.")
    elif are_few and len(values) > 2:
        draft.notes.append(
            f"Its {len(values)} whole numbers are taken as amounts. If they are codes, add "
            f"classes = {{ a_name = [{values[0]:.0f}], another = [{values[1]:.0f}] }}."
        )
