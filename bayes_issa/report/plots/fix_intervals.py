"""The plot of the times between fixes."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayes_issa.core.errors import BayesIssaError
from bayes_issa.data.strata.strata import Strata
from bayes_issa.data.telemetry.steps import Steps
from bayes_issa.data.telemetry.tracks import Tracks
from bayes_issa.fit.fit import Fit
from bayes_issa.geo.durations import format_duration
from bayes_issa.report.plots.canvas import new_plot, set_rows
from bayes_issa.report.style import MOST_NAMED, SMALL, literal

_SECONDS = np.concatenate(
    [
        [1, 2, 5, 10, 15, 30],
        60 * np.array([1, 2, 3, 4, 5, 10, 15, 20, 30, 45]),
        3600 * np.array([1, 1.5, 2, 3, 4, 5, 6, 7, 8, 10, 12, 18, 24, 48, 96, 168]),
    ]
)
_RARE = 0.01  # intervals that no animal has more of are gathered at the two ends


def fix_intervals(source: Tracks | Steps | Strata | Fit) -> Figure:
    """Plot how often each animal's fixes are each usual interval apart, to choose one for steps.

    Parameters
    ----------
    source
        Tracks, or what was made from them. All fixes count, also those that are in no step.
    """
    fixes = _fixes(source)
    gaps = fixes.groupby("id", sort=False)["t_"].diff().dt.total_seconds().dropna()
    if not len(gaps):
        raise BayesIssaError("No animal has two fixes, so there is no interval to plot.")
    ids, edges = fixes["id"][gaps.index], np.sqrt(_SECONDS[1:] * _SECONDS[:-1])
    nearest = pd.Series(np.searchsorted(edges, gaps), gaps.index)
    common = pd.crosstab(ids, nearest, normalize="index").max().loc[lambda s: s >= _RARE].index
    first, last = max(common.min() - 1, 0), min(common.max() + 1, len(edges))
    counts = pd.crosstab(ids, nearest.clip(first, last))
    counts = counts.reindex(ids.unique(), columns=range(first, last + 1), fill_value=0)
    shares = counts.div(counts.sum(axis=1), axis=0).to_numpy()
    usual = pd.to_timedelta(_SECONDS[first : last + 1], "s")
    table = pd.MultiIndex.from_product([counts.index, usual], names=["id", "interval"])
    table = table.to_frame(False).assign(count=counts.to_numpy().ravel(), share=shares.ravel())

    named = len(counts) <= MOST_NAMED
    figure = new_plot(table, 1.6 + 0.19 * len(counts) if named else 6.0)
    axes = figure.add_subplot()
    image = axes.imshow(
        100 * shares, "Blues", vmin=0, vmax=100, aspect="auto", interpolation="none"
    )
    labels = [format_duration(interval) for interval in usual]
    labels[0], labels[-1] = f"≤ {labels[0]}", f"≥ {labels[-1]}"
    axes.set_xticks(range(len(usual)), labels, rotation=45 * (len(usual) > 12))
    names = [f"{literal(name)} ({count:,})" for name, count in counts.sum(axis=1).items()]
    set_rows(axes, names, shown=named)
    axes.set_ylabel("animal (intervals)" if named else f"{len(counts)} animals", size=SMALL + 1)
    axes.set_xlabel("time between fixes, to the nearest of these", size=SMALL + 1)
    axes.tick_params(labelsize=SMALL)
    for row, column in np.argwhere(shares >= _RARE) if named else ():
        share = shares[row, column]
        colour = "white" if share > 0.55 else "black"
        axes.text(column, row, f"{100 * share:.0f}", c=colour, size=SMALL, ha="center", va="center")
    bar = figure.colorbar(image, aspect=30, pad=0.02)
    bar.set_label("share of intervals (%)", size=SMALL + 1)
    bar.ax.tick_params(labelsize=SMALL)
    return figure


def _fixes(source: object) -> pd.DataFrame:
    if isinstance(source, Tracks):
        return source.to_frame().reset_index(drop=True)
    fixes = None
    if isinstance(source, Steps):
        fixes = source.fixes
    elif isinstance(source, Strata):
        fixes = source.table.fixes
    elif isinstance(source, Fit) and source.posterior.study.strata is not None:
        fixes = source.posterior.study.strata.fixes
    if fixes is None:
        raise BayesIssaError(
            f"This {type(source).__name__} does not hold the fixes, as no ready table and no "
            "loaded fit does. Give the result of read_tracks."
        )
    return fixes.reset_index(drop=True)
