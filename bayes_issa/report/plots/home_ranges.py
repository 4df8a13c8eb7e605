"""The plot of all home ranges on one map, and of their areas."""

from itertools import cycle

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from bayes_issa.core.errors import BayesIssaError
from bayes_issa.fit.posterior.products.home_ranges import IN_MEANS, RESIDENT, HomeRanges
from bayes_issa.report.plots.canvas import Style, add_legend, new_plot, plain, set_rows, set_title
from bayes_issa.report.plots.view import View
from bayes_issa.report.style import GREY, MOST_NAMED, PALETTE, SMALL, WIDTH, id_labels, literal
from bayes_issa.space_use.scene.regions import united


def home_ranges(ranges: HomeRanges) -> Figure:
    """Plot the result of `Fit.home_ranges`: all ranges on one map, and areas with intervals.

    Its numbers are the table's, followed by the means.

    Examples
    --------
    >>> ranges = fit.home_ranges(land)
    >>> if ranges.table["area_km2"].notna().any():  # the animals may all roam
    ...     figure = plot.home_ranges(ranges)
    """
    if not isinstance(ranges, HomeRanges):
        raise BayesIssaError(
            f"This plot needs the result of fit.home_ranges(land), not a {type(ranges).__name__}."
        )
    table, means = ranges.table, ranges.means().dropna(subset="area_km2")
    if table["area_km2"].isna().all():
        raise BayesIssaError("No animal shows a home range, so there is none to plot.")
    # Groups share a colour. Without groups, each animal has its own.
    key = table.get("group", table["id"]).fillna("")
    palette = dict(zip(sorted(set(key) - {""}), cycle(PALETTE), strict=False))
    colours = {name: palette.get(own, GREY) for name, own in zip(table["id"], key, strict=True)}
    rows = pd.concat([table, means], ignore_index=True)
    view, count = _view(ranges), len(rows) // len(ranges.levels)
    heights = min((WIDTH - 1) * view.shape, 7) + 0.6, 0.19 * min(count, MOST_NAMED) + 1.2
    figure = new_plot(rows, sum(heights))
    above, below = figure.subfigures(2, height_ratios=heights, squeeze=False)[:, 0]
    _draw_map(above.add_subplot(), ranges, view, colours)

    labels = id_labels(table["id"])
    for index, (level, own) in enumerate(rows.groupby("level", sort=False)):
        axes = plain(below.add_subplot(1, len(ranges.levels), index + 1))
        names = []
        most = np.nanmax(own[["area_km2", "upper_km2"]].replace(np.inf, np.nan), initial=0)
        style: Style
        for place, row in enumerate(own.itertuples()):
            if pd.isna(row.id):
                names.append(f"mean of {literal(row.group, 24)}")
                colour, style = palette.get(row.group, "black"), {"marker": "D"}
            else:
                names.append(labels[row.id] + f" ({row.status})" * (row.status != RESIDENT))
                colour = colours[row.id]
                style = {"marker": "o", "mfc": colour if row.status in IN_MEANS else "white"}
            upper = min(row.upper_km2, 1.5 * most)
            axes.plot([row.lower_km2, upper], [place] * 2, color=colour, linewidth=1.2)
            axes.plot(upper if row.upper_km2 == np.inf else np.nan, place, ">", color=colour, ms=4)
            axes.plot(row.area_km2, place, color=colour, markersize=4.5, **style)
        axes.set(xscale="log", ylim=(len(own) - 0.4, -0.6), xlabel="area (km²)")
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5), numticks=12))
        axes.xaxis.set(major_formatter=StrMethodFormatter("{x:g}"), minor_formatter=NullFormatter())
        set_rows(axes, names, shown=not index and count <= MOST_NAMED)
        if not index and count > MOST_NAMED:
            named = np.flatnonzero(own["id"].isna())
            axes.set_yticks(named, [names[place] for place in named])
        set_title(axes, f"{100 * level:g}% range")
    for name in palette if "group" in table else ():
        axes.plot([], [], "o", color=palette[name], label=literal(name, 24))
    note = f"Lines are {100 * ranges.prob:g}% intervals. Open circles are not in the means."
    add_legend(figure, note)
    return figure


def range_map(ranges: HomeRanges) -> Figure:
    """The map alone."""
    view = _view(ranges)
    figure = new_plot(ranges.table, min(0.6 * WIDTH * view.shape, 6) + 0.6, 0.6 * WIDTH)
    _draw_map(figure.add_subplot(), ranges, view, dict(zip(ranges.maps, cycle(PALETTE))))
    return figure


def _view(ranges: HomeRanges) -> View:
    boxes = []
    for own in (own for own in ranges.maps.values() if own.outlines.any()):
        rows, columns = (slice(n.min() - 3, n.max() + 4) for n in own.outlines.nonzero()[1:])
        boxes.append(own.grid.window(rows, columns).bounds)
    return View.of(united(boxes), own.grid.crs)


def _draw_map(axes: Axes, ranges: HomeRanges, view: View, colours: dict[str, str]) -> None:
    """Each level is filled, so the cores are darkest, and the widest is outlined."""
    labels, few = id_labels(colours), len(colours) <= MOST_NAMED
    for animal, own in ranges.maps.items():
        if not (shown := sorted(filter(np.any, own.outlines), key=np.sum)):
            continue
        (height, width), colour = own.grid.shape, [colours[animal]]
        padded = own.grid.window(slice(-1, height + 1), slice(-1, width + 1))
        x, y = (view.scale * values for values in padded.centres())
        for cells in np.pad(shown, [(0, 0), (1, 1), (1, 1)]).astype(float):
            axes.contourf(x, y, cells, [0.5, 2], colors=colour, alpha=0.25 if few else 0.1)
        axes.contour(x, y, cells, [0.5], colors=colour, linewidths=0.6)
        if few:
            east, north = (np.median(values[1:-1, 1:-1][shown[0]]) for values in (x, y))
            axes.text(east, north, labels[animal], fontsize=SMALL, ha="center", va="center")
    view.apply(axes)
    view.add_scale_bar(axes)
    set_title(axes, f"The {', '.join(f'{100 * level:g}%' for level in ranges.levels)} ranges")
