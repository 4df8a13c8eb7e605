"""The maps of a report: expected use, and what a scenario does to it."""

import re
from collections.abc import Sequence
from functools import partial

import xarray as xr

from bayes_issa.checks.parts.fitted import posterior_of
from bayes_issa.fit.fit import Fit
from bayes_issa.fit.posterior.study import Study
from bayes_issa.report.methods import map_method
from bayes_issa.report.parts import Part, attempt, encoded
from bayes_issa.report.plots.change import ud_change as plot_change
from bayes_issa.report.plots.ud import isopleth_table, map_figure, plot_ud
from bayes_issa.space_use.products.change import ud_change
from bayes_issa.space_use.products.surface import has_spread

_PANELS = ("lower", "upper")  # the mean opens the page
_SAME_DRAWS = "We mapped a scenario from the same draws, and compared the two draw by draw."


def map_parts(fit: Fit, maps: Sequence[xr.Dataset]) -> list[Part]:
    """Show a map, and any scenario's with its change."""
    study = posterior_of(fit, "A report").study
    parts = [attempt("Expected use", partial(_use, study, maps[0]))] if maps else []
    if maps[1:]:
        parts.append(attempt("Expected use in the scenario", partial(_scenario, maps[0], maps[1])))
        parts.append(attempt("What the scenario changes", partial(_change, maps)))
    return parts


def _use(study: Study, ud: xr.Dataset) -> Part:
    return Part(
        sentences=(str(ud.attrs.get("description", "")),),
        picture=encoded(map_figure(ud, study, _PANELS)),
        caption=f"Use is each cell's share times the {int(ud['mean'].count()):,} cells with data, "
        "so 1 is an average cell. Grey is no data. An isopleth is the "
        "smallest area that holds a share of use. It depends on the map's extent, and is a home "
        "range only if the model holds the animal to a centre. The mean map blurs the draws, so "
        "its isopleth is usually larger than theirs.",
        table=isopleth_table(ud),
        method=map_method(ud),
    )


def _scenario(before: xr.Dataset, after: xr.Dataset) -> Part:
    """Say only what the baseline's description does not."""
    known, own = (re.split(r"(?<=\.) ", ud.attrs.get("description", "")) for ud in (before, after))
    return Part(
        sentences=tuple(sentence for sentence in own if sentence not in known),
        picture=encoded(plot_ud(after, panels=["mean", "isopleths"])),
        caption="Made as the map above, but with a colour scale of its own.",
        table=isopleth_table(after),
        method=_SAME_DRAWS if _is_like(before, after) else "We also mapped a scenario.",
    )


def _is_like(before: xr.Dataset, after: xr.Dataset) -> bool:
    return "draws_id" in before.attrs and before.attrs["draws_id"] == after.attrs.get("draws_id")


def _change(maps: Sequence[xr.Dataset]) -> Part:
    if not all(map(has_spread, maps)):
        maps = [ud.drop_vars(["use", "sd", "lower", "upper"], errors="ignore") for ud in maps]
    change = ud_change(maps[0], maps[1])
    return Part(
        sentences=(str(change.attrs["description"]),),
        picture=encoded(plot_change(change)),
        caption="Orange ground loses use, and purple gains it. Both maps sum to 1, so what one "
        "place loses others gain. A decline can be certain and tiny: read the panels together.",
    )
