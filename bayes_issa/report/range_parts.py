"""The home ranges of a report."""

import math
from functools import partial

import pandas as pd

from bayes_issa.fit.posterior.products.home_ranges import (
    AREAS,
    CUT_OFF,
    NO_RANGE,
    SHIFTING,
    SHORT,
    HomeRanges,
)
from bayes_issa.report.parts import Part, attempt, encoded
from bayes_issa.report.plots.home_ranges import home_ranges
from bayes_issa.report.tables import Table
from bayes_issa.report.verdict import FEWEST_FOR_A_POPULATION

RANGES = "Home ranges"
_CAPTION = (
    "A range is the smallest area that holds a share of an animal's use. A short track crosses it "
    "only a few times, so its area is uncertain. A shifting animal migrated or was still finding "
    "new ground, and a range that is cut off runs past the layers: those are not in the means."
)
_DOUBTS = {
    SHORT: ", from a short track",
    SHIFTING: ", but it shifted while it was tracked",
    CUT_OFF: ", but it runs past the layers",
}
_METHOD = (
    "We took each animal's home range as the isopleths of its own map in each posterior draw, and "
    "give their median area. Mean areas are those of a log-normal distribution among resident "
    "animals, whose intervals include the uncertainty of each area."
)


def range_parts(ranges: HomeRanges | None) -> list[Part]:
    """All ranges on one map, with their areas. None if there are none to show."""
    return [] if ranges is None else [attempt(RANGES, partial(_ranges, ranges))]


def range_sentences(ranges: HomeRanges) -> list[str]:
    """The mean areas and any ratios between groups, or a few animals' own areas."""
    if (ranges.table["status"] == NO_RANGE).all():
        return ["No animal shows a home range: the steps show nothing that holds one in place."]
    if ranges.table["id"].nunique() < FEWEST_FOR_A_POPULATION and "group" not in ranges.table:
        return _by_name(ranges.table) or ["No range lies within the layers."]
    sentences, means = [], ranges.means().dropna(subset="area_km2")
    for row in means.itertuples():
        whose = "" if row.Index < len(ranges.levels) else f" in group '{row.group}'"
        sentences.append(
            f"The mean {100 * row.level:g}% range{whose} is "
            f"{_span(row.area_km2, row.lower_km2, row.upper_km2, ' km²')}, from {row.animals} of "
            f"{row.animals + row.left_out} animals."
        )
    for row in ranges.compare().dropna().itertuples() if "group" in ranges.table else ():
        sentences.append(
            f"That of '{row.group}' is {_span(row.ratio, row.lower, row.upper, ' times')} that of "
            f"'{row.versus}', at {100 * row.level:g}%."
        )
    return sentences or ["Fewer than two animals are resident, so there is no mean area."]


def other_intervals(ranges: HomeRanges) -> str:
    """For where areas stand among results with 95% intervals."""
    return f" The areas have {100 * ranges.prob:g}% intervals." * (ranges.prob != 0.95)


def _by_name(table: pd.DataFrame) -> list[str]:
    """For animals that are too few for a mean. Doubts are given once, with the widest range."""
    sentences, is_alone = [], table["id"].nunique() == 1
    for level, rows in table.dropna(subset="area_km2").groupby("level"):
        doubts = _DOUBTS if level == table["level"].max() else {}
        spans = [
            _span(row.area_km2, row.lower_km2, row.upper_km2, " km²")
            + f" for {row.id}" * (not is_alone)
            + doubts.get(row.status, "")
            for row in rows.itertuples()
        ]
        whose = "Its" if is_alone else "The"
        sentences.append(f"{whose} {100 * level:g}% range is {'; '.join(spans)}.")
    return sentences


def _ranges(ranges: HomeRanges) -> Part:
    table, sentences = ranges.table, tuple(range_sentences(ranges))
    names = (
        table.drop_duplicates("id").filter(["id", "group", "status", "crossings"]).set_index("id")
    )
    text = names.fillna("").assign(crossings=names["crossings"].map(_figure))
    odd = f", {100 * ranges.prob:g}% interval" if other_intervals(ranges) else ""
    for level, rows in table.set_index("id").groupby("level"):
        heading = f"{100 * level:g}% range (km²{odd})"
        text[heading] = [_span(*row) for row in rows[AREAS].to_numpy()]
    widest = f" {100 * max(ranges.levels):g}% range "
    brief = next((sentence for sentence in sentences if widest in sentence), sentences[-1])
    if table["area_km2"].isna().all():
        return Part(sentences=sentences, brief=brief)
    return Part(
        sentences=sentences,
        picture=encoded(home_ranges(ranges)),
        caption=f"{_CAPTION} Intervals are of {100 * ranges.prob:g}%.",
        table=Table(["animal", *text], text.reset_index().to_numpy().tolist(), names.shape[1]),
        method=_METHOD,
        brief=brief + other_intervals(ranges),
    )


def _span(middle: float, lower: float, upper: float, unit: str = "") -> str:
    limits = (
        f"{_figure(lower)} to {_figure(upper)}" if upper < math.inf else f"{_figure(lower)} or more"
    )
    return "n/a" if pd.isna(middle) else f"{_figure(middle)}{unit} ({limits})"


def _figure(value: float) -> str:
    return "n/a" if pd.isna(value) else f"{value:,.0f}" if value >= 99.95 else f"{value:#.3g}"
