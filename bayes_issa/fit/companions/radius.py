"""Let the data choose the radius of a zone of influence, a focal mean or a memory."""

import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import CubicSpline

from bayes_issa.core.arrays import Floats
from bayes_issa.core.errors import (
    BayesIssaError,
    BayesIssaWarning,
    quoted,
    require_number,
    require_probability,
)
from bayes_issa.core.findings import FindingKind, warn
from bayes_issa.data.covariates.step_table import StepTable
from bayes_issa.data.habitat.landscape import Landscape, require_landscape
from bayes_issa.data.habitat.layer import Layer
from bayes_issa.data.strata.controls import labelled
from bayes_issa.data.strata.strata import Strata
from bayes_issa.expressions.calls import MEMORY_CALLS
from bayes_issa.expressions.parse import call_name, require_call
from bayes_issa.fit.inference.inference import Inference
from bayes_issa.fit.model import Model
from bayes_issa.fit.samplers.approximation import approximate
from bayes_issa.model.design.field_term import refuse_field
from bayes_issa.model.hierarchy.priors import GivenPriors

_FIRST_RADII = 6
_MOST_ROUNDS = 4

RADIUS_AT_LIMIT = FindingKind(
    "radius-at-limit",
    "caution",
    "checks",
    "The data do not rule out a radius of {limit:g} m, so the limits set its interval.",
    "Widen [radius]between=. If that does not help, the layer has too little effect to tell.",
)


def choose_radius(
    strata: Strata,
    formula: str,
    layers: Callable[[float], Mapping[str, Layer]] | str,
    between: Sequence[float],
    *,
    prob: float = 0.95,
    step_length: str | None = "auto",
    turning: str | None = "auto",
    pooling: str = "partial",
    priors: GivenPriors | None = None,
) -> pd.DataFrame:
    """Estimate one radius for all animals, with a prior that is even in its log.

    Each radius is weighted by the model's marginal likelihood, from Laplace's approximation with
    independent normal slopes. Radii are added where the weight lies.

    Parameters
    ----------
    strata, formula, step_length, turning, pooling, priors
        As for `Model`. The strata need not have the layers yet.
    layers
        Takes a radius in metres, and gives the layers that depend on it, by name. Or
        ``"familiar"`` or ``"time_since_visit"``, for the radius of those calls in the formula.
    between
        The least and the greatest radius.
    prob
        The probability of the equal-tailed interval.

    Returns
    -------
    pandas.DataFrame
        ``radius`` and ``log_evidence`` (0 at its peak), in the rows whose ``point`` is ``median``,
        ``lower`` and ``upper``, and then in those that were ``tried``.

    Examples
    --------
    >>> dem = Layer("dem.tif")
    >>> smooth = lambda radius: {"around": dem.mean_within(radius, min_cover=0.1)}
    >>> radii = choose_radius(strata, "around", smooth, (100, 400))
    """
    require_probability("prob", prob)
    limits = [
        require_number("between", limit, positive=True) for limit in np.ravel(between).tolist()
    ]
    if len(limits) != 2 or limits[0] >= limits[1]:
        raise BayesIssaError(
            f"between={between!r} must be a least and a greater radius, in metres."
        )
    is_placed = isinstance(strata, Strata) and strata.crs and strata.table.has("x2_")
    if not (is_placed and (callable(layers) or layers in list(MEMORY_CALLS))):
        raise BayesIssaError(
            "choose_radius needs strata with coordinates and a crs, and a function such as "
            "lambda radius: {'cabins': dem.influence(cabins, radius)}, or 'familiar'."
        )

    def layers_at(radius: float) -> Landscape:
        return require_landscape(layers(radius)) if callable(layers) else Landscape({})

    # All radii are judged on the same rows. The widest has the most gaps.
    widest = layers_at(limits[1])
    table = _with_layers(strata.table, widest)
    gaps = table.steps[list(widest)].isna().any(axis=1).to_numpy()
    table = table.without(gaps, f"no data in {quoted(widest)} at a radius of {limits[1]:g} m")
    evidence: dict[float, float] = {}
    rows: set[int] = set()

    def weigh(radius: float) -> float:
        land = widest if radius == limits[1] else layers_at(radius)
        with warnings.catch_warnings():
            if evidence:  # the first model has said it all
                warnings.simplefilter("ignore", BayesIssaWarning)
            model = Model(
                Strata(_with_layers(table, land)),
                formula if callable(layers) else with_radius(formula, layers, radius)[0],
                step_length=step_length,
                turning=turning,
                pooling=pooling,
                priors=priors,
            ).inference
        refuse_field(model.design.field, "choose_radius")
        if land and not any(variable.layer in land for variable in model.design.variables):
            raise BayesIssaError(f"The formula '{formula}' must use one of {quoted(land)}.")
        rows.add(len(model.strata.steps))
        if len(rows) > 1:
            raise BayesIssaError(
                f"At a radius of {radius:.4g} m, other steps lack data than at {limits[1]:g} m, so "
                "the two cannot be compared. Fill the layer's gaps, or lower its min_cover."
            )
        return _log_evidence(model)

    wanted = np.geomspace(limits[1], limits[0], _FIRST_RADII)
    for _ in range(_MOST_ROUNDS):
        for radius in wanted.tolist():
            evidence[radius] = weigh(radius)
        tried = np.log(sorted(evidence))
        curve = CubicSpline(tried, [evidence[radius] for radius in sorted(evidence)])
        points, peak = _quantiles(curve, [0.5, (1 - prob) / 2, (1 + prob) / 2])
        apart = np.abs(points[:, None] - tried).min(axis=1) > np.ptp(points) / 4
        if not len(wanted := np.exp(points[apart])):
            break
    logs = np.r_[points, tried]
    names = ["median", "lower", "upper", *["tried"] * len(tried)]
    result = pd.DataFrame(
        {"point": names, "radius": np.exp(logs), "log_evidence": curve(logs) - peak}
    )
    ends = curve(tried[[0, -1]]) - peak
    if ends.max() > np.log(1 - prob):
        warn(RADIUS_AT_LIMIT(limit=limits[ends.argmax()]))
    median, lower, upper = np.exp(points)
    result.attrs["description"] = (
        f"The radius is {median:.0f} m ({100 * prob:g}% interval {lower:.0f} to {upper:.0f} m)."
    )
    return result


def with_radius(formula: str, function: str, radius: float) -> tuple[str, float]:
    """The formula with this radius in each call of a memory, and the radius that they had."""
    radii = set()

    def changed(found: re.Match[str]) -> str:
        call = require_call(found[0])
        radii.add(call.numbers[0])
        return call_name(call._replace(numbers=(radius, *call.numbers[1:])))

    result = re.sub(rf"(?<![\w.]){function}\s*\([^()]*\)", changed, formula)
    if len(radii) != 1:
        raise BayesIssaError(
            f"To choose the radius of '{function}', the formula must have it with one radius, as "
            f"in {function}(200), but '{formula}' has {len(radii)}."
        )
    return result, radii.pop()


def _with_layers(table: StepTable, land: Landscape) -> StepTable:
    assert table.crs is not None
    shared, crs, ends, starts = table.shared, table.crs, {}, {}
    for name, layer in land.items():
        at_ends = layer.sample_steps(*table.end, crs, shared, table.stratum, "t2_")
        at_starts = layer.sample_steps(*table.start, crs, shared, np.arange(len(table)), "t1_")
        ends[name], starts[f"{name}_start"] = labelled(layer, at_ends), labelled(layer, at_starts)
    both = Landscape({**table.landscape, **land})
    return replace(
        table, steps=table.steps.assign(**ends), shared=shared.assign(**starts), landscape=both
    )


def _log_evidence(model: Inference) -> float:
    return approximate(model.problem).log_evidence(model.problem)


def _quantiles(curve: CubicSpline, shares: list[float]) -> tuple[Floats, float]:
    """Of the density whose log is `curve`, and that log's peak."""
    logs = np.linspace(curve.x[0], curve.x[-1], 20_001)
    heights = curve(logs)
    below = cumulative_trapezoid(np.exp(heights - heights.max()), initial=0)
    return np.interp(shares, below / below[-1], logs), float(heights.max())
