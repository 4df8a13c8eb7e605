"""The plot of animals' slopes against each other."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

from bayes_issa.checks.parts.fitted import posterior_of
from bayes_issa.core.errors import BayesIssaError, require_probability
from bayes_issa.fit.fit import Fit
from bayes_issa.fit.posterior.states.views import chosen_state
from bayes_issa.fit.posterior.variation import (
    centred_slopes,
    own_terms,
    slope_correlations,
)
from bayes_issa.report.plots.canvas import (
    Names,
    add_legend,
    chosen,
    new_plot,
    plain,
)
from bayes_issa.report.style import BLUE, SMALL, VERMILION, WIDTH, literal

_MOST_CORRELATED = 7
_FEWEST_ANIMALS = 4


def correlations(
    fit: Fit, terms: Names = None, *, state: int | None = None, prob: float = 0.95
) -> Figure:
    """Plot animals' slopes against each other, with the correlation of each pair.

    Where the formula has no correlation, it is estimated from the animals' slopes in each draw.

    Parameters
    ----------
    terms
        Their labels. The default is the first 7 that vary by animal.
    state
        For a model with states, the one to show.
    prob
        The probability of the intervals.

    Notes
    -----
    Slopes are at mean covariates, so with interactions the figures can differ from those of
    `Fit.summary`. Independent priors pull a pair that the formula does not correlate towards 0.
    """
    posterior = chosen_state(posterior_of(fit, "This plot"), state)
    labels, prob = posterior.design.labels, require_probability("prob", prob)
    varying, slopes = (
        np.array(labels)[own_terms(posterior)].tolist(),
        centred_slopes(posterior).mean(axis=0),
    )
    names = chosen("terms", terms, varying) if varying else []
    names = names[:_MOST_CORRELATED] if terms is None else names
    if len(names) < 2 or len(slopes) < _FEWEST_ANIMALS:
        raise BayesIssaError(
            f"Correlations need 2 terms that vary by animal and {_FEWEST_ANIMALS} animals, but "
            f"there are {len(names)} and {len(slopes)}. Let more slopes vary, or add animals."
        )
    table, side = slope_correlations(posterior, names, prob), len(names) - 1
    width = min(WIDTH, 3.5 + 1.6 * side)
    figure = new_plot(table, 0.85 * width + 0.6, width)
    for pair in table.to_dict("records"):
        column, row = names.index(pair["first"]), names.index(pair["second"]) - 1
        axes = plain(figure.add_subplot(side, side, row * side + column + 1))
        x, y = (slopes[:, labels.index(pair[place])] for place in ("first", "second"))
        label, marker = ("modelled", "s") if pair["modelled"] else ("not modelled", "o")
        colour = VERMILION if pair["modelled"] else BLUE
        axes.plot(
            x, y, marker, color=colour, ms=3.5, alpha=0.7, label=f"animal (correlation {label})"
        )
        weight = "bold" if pair["lower"] * pair["upper"] > 0 else "normal"
        text = "{mean:z.2f} ({lower:z.2f}, {upper:z.2f})".format(**pair).replace(
            "-", "\N{MINUS SIGN}"
        )
        axes.set_title(text, fontsize=SMALL, weight=weight, loc="right")
        for axis in axes.xaxis, axes.yaxis:
            axis.set_major_locator(MaxNLocator(3, steps=(1, 2, 5, 10)))
            axis.set_major_formatter(StrMethodFormatter("{x:g}"))
        # A slope per metre has too many digits to lie across a narrow panel.
        axes.tick_params("x", labelrotation=90 * (side > 2))
        axes.set_xlabel(literal(pair["first"], 20), fontsize=SMALL)
        axes.set_ylabel(literal(pair["second"], 20), fontsize=SMALL)
        axes.label_outer()
    figure.align_labels()
    note = f"Slopes at mean covariates, with their correlation and its {100 * prob:g}% interval."
    if posterior.is_classical:
        note += " Errors of the estimates can make one up, or hide it."
    elif not table["modelled"].all():
        note += " One that is not modelled tends to be too weak."
    if len(names) < len(varying):
        note += f" Of {len(varying)} terms, {len(names)} are shown."
    add_legend(figure, note)
    return figure
