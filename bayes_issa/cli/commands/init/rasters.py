"""What each raster file holds: its bands, its no-data value, and whether it has classes."""

import re
import tomllib
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from bayes_issa.cli.commands.init.draft import Draft, Question
from bayes_issa.core.arrays import Floats
from bayes_issa.core.errors import BayesIssaError
from bayes_issa.data.habitat.layer import Layer
from bayes_issa.data.habitat.sources.band import Band, NoCrsError
from bayes_issa.data.habitat.sources.coding import Coding
from bayes_issa.data.habitat.sources.cube import cube_slices, is_cube, stored_map_names
from bayes_issa.data.habitat.sources.no_data import nodata_text, signs_of
from bayes_issa.data.habitat.sources.opening import open_raster, require_plain_raster
from bayes_issa.data.habitat.sources.survey import likely_codes, surveyed
from bayes_issa.data.habitat.varying.dates import has_date
from bayes_issa.data.telemetry.steps import Steps
from bayes_issa.geo.projection import transform_points

_MOST_BANDS = 12
_FEWEST_DATES = 3
_FEW_VALUES = 20
# A sample of a vast raster may then have missed the study area.
_MOSTLY_EMPTY = 0.99
_UNNAMED = "The band has no name: give it one in the model file."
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
                _read(draft, _open(draft, crs), steps)
        except BayesIssaError as error:
            draft.refusal = str(error)
    return drafts


def at_ends(layer: Layer, steps: Steps) -> Floats:
    """The layer where each step ends."""
    return layer.sample(*_ends(steps), steps.crs)


def _ends(steps: Steps) -> tuple[Floats, Floats]:
    return steps.table["x2_"].to_numpy(), steps.table["y2_"].to_numpy()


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
        Draft(path, label, {"band": number})
        if label
        else Draft(path, f"{path.stem} {number}", {"band": number}, notes=[_UNNAMED])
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


def _open(draft: Draft, crs: str | None) -> Band:
    try:
        cells = Layer(draft.path, **draft.keys).cells
    except NoCrsError as error:
        if crs is None:
            raise BayesIssaError(f"{error} If it is the tracks' own, give init --crs.") from error
        draft.keys["crs"] = crs
        draft.notes.append("The file states no CRS, so it is given that of the tracks. Check this.")
        return _open(draft, crs)
    assert isinstance(cells, Band)
    return cells


def _read(draft: Draft, band: Band, steps: Steps) -> None:
    """Write down what the layer itself makes of its values, and leave its questions open."""
    as_stored = Layer(draft.path, **draft.keys, nodata=np.nan)
    ends = (at_ends(as_stored, steps) - band.offset) / band.scale
    verdicts = band.gaps.verdicts(ends.round() if band.scale != 1 else ends, band.survey)
    gaps = sorted(value for value, own in verdicts.items() if own.is_sure)
    unsure = sorted(verdicts.keys() - gaps)
    _find_codes(draft, band, as_stored, steps, [*verdicts])
    # For screening alone. A value among classes must not become one, which would be an answer.
    draft.trial_nodata = [*gaps, *(unsure if draft.codes else ()), np.nan]
    draft.layer = Layer(draft.path, **draft.keys, nodata=draft.trial_nodata)
    if unsure:
        draft.question = Question(
            f"It has cells {signs_of(unsure, verdicts)}. Does that mean no data?",
            {
                f"nodata = {nodata_text(gaps + unsure)}": "if it means no data",
                f"nodata = {nodata_text(gaps, 'nan')}": "if it is real",
            },
        )
    elif gaps:
        draft.keys["nodata"] = tomllib.loads(f"nodata = {nodata_text(gaps)}")["nodata"]
        draft.notes.append(
            f"{' and '.join(f'{value:g}' for value in gaps)} looks like no data, though the file "
            "does not flag it. If it is a real value, write nan in its place."
        )


def _near_tracks(layer: Layer, steps: Steps) -> Floats:
    """A survey of the block of cells in which the steps end."""
    _, rows, columns = layer.grid.locate(
        *transform_points(*_ends(steps), steps.crs, layer.grid.crs)
    )
    if not len(rows):
        return np.full((1, 1), np.nan)
    top, left = int(rows.min()), int(columns.min())

    def read(down: slice, across: slice) -> Floats:
        return layer.read(
            slice(top + down.start, top + down.stop), slice(left + across.start, left + across.stop)
        )

    return surveyed(read, (int(rows.max()) + 1 - top, int(columns.max()) + 1 - left))


def _find_codes(
    draft: Draft, band: Band, as_stored: Layer, steps: Steps, gaps: Sequence[float]
) -> None:
    cells, signs = band.surveyed_data() * band.scale + band.offset, band.likely_codes
    if not signs and np.isnan(cells).mean() > _MOSTLY_EMPTY:
        cells = _near_tracks(as_stored, steps)
        cells[np.isin(cells, gaps)] = np.nan
        signs = dict.fromkeys(likely_codes(cells), "")
    values = np.unique(cells[~np.isnan(cells)])
    are_few = 2 <= len(values) <= _FEW_VALUES and not (values % 1).any()
    if signs:
        draft.codes = {k: v for k, v in signs.items() if k not in gaps}
        if draft.codes.get(0) == "":
            draft.notes.append("If the code 0 marks land that was not mapped, add nodata = 0.")
    elif are_few and len(values) == 2 and values.tolist() != [0, 1]:
        draft.codes = {code: band.legend().get(code, "") for code in map(int, values)}
    elif values.tolist() == [0, 1]:
        draft.notes.append("It is 0 or 1, so its coefficient compares 1 with 0.")
    elif are_few and len(values) > 2:
        draft.notes.append(
            f"Its {len(values)} whole numbers are taken as amounts. If they are codes, add "
            f"classes = {{ a_name = [{values[0]:.0f}], another = [{values[1]:.0f}] }}."
        )
    if len(values) and ("band" in draft.keys or not (draft.notes or draft.codes)):
        low, middle, high = (f"{value:.4g}" for value in np.nanquantile(cells, [0, 0.5, 1]))
        draft.notes.insert(0, f"Its values run from {low} to {high}, with a median of {middle}.")
