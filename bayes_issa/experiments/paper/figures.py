"""The paper's figures. Under each is what the paper's text says of it."""

import textwrap
from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_issa.experiments import hex_torus
from bayes_issa.experiments.paper import published
from bayes_issa.experiments.paper.models import MODELS, RSA
from bayes_issa.experiments.paper.outcome import Outcome
from bayes_issa.experiments.paper.stepping_stones import OMEGA, free_mean_length
from bayes_issa.report.style import BLUE, GREY, PALE, SMALL, VERMILION, WIDTH
from bayes_issa.space_use.products.divergence import kld

# The percentiles of Figure 5, and the endings of their maps' names.
BOUNDS = {"_lower": 0.025, "_upper": 0.975}


def all_figures(found: Outcome) -> Iterator[tuple[str, Figure]]:
    """With their file names."""
    for draw in (figure_2, figure_3, figure_4, figure_5, figure_s5, figure_s7, figure_s10):
        yield draw.__name__, draw(found)


def figure_2(found: Outcome) -> Figure:
    """Selection of the step's end."""
    figure, (resource, step) = _panels(
        found,
        2,
        r"Dashed: the true $\omega$. Paper: all slopes exceed it, the RSA's most, at about 1.6 to "
        "2 (diamonds) and with a spread that grows with rho. Length terms raise the slope a "
        "little, and less so as rho grows.",
    )
    _boxes(found, resource, "h_end", [RSA], r"$\beta_{RSA}$", OMEGA)
    _boxes(found, step, "h_end", _models_with("h_end"), r"$\beta_3$, habitat at the end", OMEGA)
    for axes, rho in zip(resource, found.rhos, strict=True):
        axes.plot(0.5, published.BETA_RSA.get(rho, np.nan), "D", color=VERMILION)
    return figure


def figure_3(found: Outcome) -> Figure:
    """The effect of habitat along the step."""
    figure, (row,) = _panels(
        found,
        1,
        "Paper: it rises with rho in b, e and i, is closer to 0 in c, f and j, and is negative in "
        "c at rho = 0 and 1.",
    )
    _boxes(found, row, "h_along", _models_with("h_along"), r"$\beta_4$, habitat along", 0)
    return figure


def figure_4(found: Outcome) -> Figure:
    """The mean of the inferred gamma."""
    figure, (row,) = _panels(
        found,
        1,
        "Dotted: the observed mean. Dashed: the mean without selection. Paper: x gives the "
        "observed mean, g is far too low from moderate rho on, and the others lie between the two "
        "lines, close to the upper one for rho above 1.",
    )
    label = "mean length at h = 0"
    _boxes(found, row, "mean_length", _models_with("sl_"), label, free_mean_length())
    for axes, rho in zip(row, found.rhos, strict=True):
        axes.axhline(found.tentative[rho].mean, color=VERMILION, linestyle=":")
    return figure


def figure_5(found: Outcome) -> Figure:
    """The true steady state against those of the RSA and model d."""
    figure, rows = _panels(
        found,
        2,
        "Each dot is a cell. Black: the median coefficients. Grey: their 2.5th and 97.5th "
        "percentiles. Paper: the RSA's map is a little more accurate, but its spread grows much "
        "with rho. The step model's is best at rho = 0.",
    )
    for row, model in zip(rows, (RSA, "d"), strict=True):
        row[0].set_ylabel(r"log$_{10}$ true UD")
        for axes, rho in zip(row, found.rhos, strict=True):
            truth, maps = found.truth[rho]["steady"], found.predicted[rho, rho]
            for ending, colour in (dict.fromkeys(BOUNDS, PALE) | {"": "black"}).items():
                _dots(axes, np.log10(maps[f"steady_{model}{ending}"]), np.log10(truth), colour)
            axes.axline((-4, -4), slope=1, color=VERMILION, linewidth=0.8)
            axes.sharex(row[0])
            axes.set_xlabel(rf"log$_{{10}}$ UD of {model}")
            ours, theirs = kld(truth, maps[f"steady_{model}"]), published.KLD["steady"][model, rho]
            _corner(axes, f"KLD {ours:.2f}\npaper {theirs:.2f}")
    return figure


def figure_s5(found: Outcome) -> Figure:
    """The validation landscapes, as in the paper's Figure 5.1."""
    figure, (row,) = _panels(
        found, 1, "Habitat: lighter is better. The edges wrap, top to bottom with a shift of 58."
    )
    rows, columns = np.indices(hex_torus.SHAPE)
    for axes, rho in zip(row, found.rhos, strict=True):
        upright = hex_torus.values_at(found.truth[rho]["habitat"], rows, columns - rows // 2)
        axes.imshow(upright, "gray", aspect=hex_torus.ROW_HEIGHT, origin="lower", vmin=-3, vmax=3)
        axes.set_axis_off()
    return figure


def figure_s7(found: Outcome) -> Figure:
    """The interactions of habitat along the step with its length."""
    figure, (linear, log) = _panels(
        found,
        2,
        "Paper: both mostly overlap 0, and good habitat lowers the shape and the scale a little. "
        r"A negative $\beta_8$ lowers the shape, but a positive $\beta_7$ raises the scale.",
    )
    models = _models_with("h_along:sl_")
    _boxes(found, linear, "h_along:sl_", models, r"$\beta_7$, with length", 0)
    _boxes(found, log, "h_along:log_sl_", models, r"$\beta_8$, with log length", 0)
    return figure


def figure_s10(found: Outcome) -> Figure:
    """The true steady state on habitat."""
    figure, (row,) = _panels(found, 1, "Paper: the slope rises from about 1.4 to about 2.")
    row[0].set_ylabel("ln true UD")
    for axes, rho in zip(row, found.rhos, strict=True):
        _dots(axes, found.truth[rho]["habitat"], np.log(found.truth[rho]["steady"]), "black")
        slope, intercept = found.ud_line(rho)
        axes.axline((0, intercept), slope=slope, color=VERMILION, linewidth=0.8)
        axes.set_xlabel("habitat h")
        theirs = f"\npaper {published.UD_SLOPE[rho]:g} h" if rho in published.UD_SLOPE else ""
        _corner(axes, f"{intercept:.2f} + {slope:.2f} h{theirs}")
    return figure


def _panels(found: Outcome, rows: int, caption: str) -> tuple[Figure, np.ndarray]:
    """Rows of panels, one for each rho."""
    figure = Figure(figsize=(WIDTH, 2.2 * rows + 0.6), layout="constrained")
    grid = figure.subplots(rows, len(found.rhos), sharey="row", squeeze=False)
    for axes in grid.flat:
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=SMALL)
        for axis in axes.xaxis, axes.yaxis:
            axis.label.set_fontsize(SMALL + 1)
    for axes, rho in zip(grid[0], found.rhos, strict=True):
        axes.set_title(f"rho = {rho}", fontsize=SMALL + 2)
    figure.supxlabel(textwrap.fill(caption, 135), fontsize=SMALL + 1)
    return figure, grid


def _models_with(term: str) -> list[str]:
    return [model for model, terms in MODELS.items() if term in terms]


def _boxes(
    found: Outcome, row: np.ndarray, column: str, models: list[str], label: str, line: float
) -> None:
    values = found.estimates.groupby(["rho", "model"])[column]
    row[0].set_ylabel(label)
    for axes, rho in zip(row, found.rhos, strict=True):
        axes.boxplot(
            [values.get_group((rho, model)).dropna() for model in models],
            tick_labels=models,
            widths=0.6,
            medianprops={"color": BLUE},
            flierprops={"marker": ".", "markersize": 2, "markeredgecolor": GREY},
        )
        axes.axhline(line, color=GREY, linewidth=0.8, linestyle="--")
        axes.set_xlim(0.3, len(models) + 0.7)


def _dots(axes: Axes, x: np.ndarray, y: np.ndarray, colour: str) -> None:
    axes.plot(x.ravel(), y.ravel(), ".", color=colour, markersize=1.5, markeredgewidth=0)


def _corner(axes: Axes, text: str) -> None:
    axes.text(0.04, 0.97, text, transform=axes.transAxes, va="top", fontsize=SMALL)
