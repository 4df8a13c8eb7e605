"""Used-habitat calibration (Fieberg et al. 2018): does the model predict where steps end?"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayes_issa.checks.parts.fitted import fitted_problem, fitted_strata, layer_units, posterior_of
from bayes_issa.checks.parts.misfit import (
    BINS,
    FEWEST_DRAWS,
    Bins,
    Comparison,
    Gap,
    judge,
    with_verdict,
)
from bayes_issa.checks.parts.refit import as_posterior, nuts_draws, portable_study, quick_draws
from bayes_issa.checks.parts.replicates import Replicates
from bayes_issa.core.arrays import Floats
from bayes_issa.core.errors import (
    BayesIssaError,
    require_choice,
    require_count,
    require_probability,
    suggestion,
)
from bayes_issa.core.findings import Finding, FindingKind
from bayes_issa.core.room import require_room
from bayes_issa.core.seeds import resolve_seed
from bayes_issa.data.covariates.kinds.layer import layer_values
from bayes_issa.data.covariates.kinds.step import STEP_TAGS
from bayes_issa.data.covariates.step_table import StepTable
from bayes_issa.data.habitat.landscape import Landscape, require_landscape
from bayes_issa.data.habitat.units import with_unit
from bayes_issa.data.strata.offset import DENSITY_COLUMN
from bayes_issa.data.strata.usable import GEOMETRY
from bayes_issa.data.tables.values import column_values
from bayes_issa.expressions.values import Classes
from bayes_issa.fit.fit import Fit
from bayes_issa.fit.inference.inference import Inference
from bayes_issa.fit.inference.states import inference_of
from bayes_issa.fit.posterior.posterior import Posterior
from bayes_issa.fit.posterior.study import Study
from bayes_issa.fit.samplers.classical import CLASSICAL_METHODS
from bayes_issa.model.design.design import Design

_BLOCKS = 8
_REFIT_DRAWS = 400
_MISFIT = "The model is {degree}off in the use of '{variable}': of the used steps, {gap}."

MISSING_COVARIATE = FindingKind(
    "missing-covariate",
    "caution",
    "checks",
    _MISFIT,
    "'{variable}' is not in the model: try adding it.",
)
CURVED_RESPONSE = FindingKind(
    "curved-response",
    "caution",
    "checks",
    _MISFIT,
    "Let the response {how}.",
)
CLASS_MISFIT = FindingKind(
    "class-misfit",
    "caution",
    "checks",
    _MISFIT,
    "Let its effect differ between animals or seasons.",
)
CHANGING_EFFECT = FindingKind(
    "changing-effect",
    "caution",
    "checks",
    "A fit to half of the steps is {degree}off in the use of '{variable}' in the other half: "
    "{gap}.",
    "Let its effect change over time, or fit each season on its own.",
)


def habitat_calibration(
    fit: Fit,
    land: Landscape | None = None,
    *,
    variables: Sequence[str] | None = None,
    holdout: bool | None = None,
    draws: int = 200,
    prob: float = 0.95,
    seed: int | None = None,
) -> pd.DataFrame:
    """Compare the habitat at the ends of used steps with what the model predicts there.

    For each posterior draw the model chooses again among each stratum's steps. A missing
    covariate, or a response of the wrong shape, shows as a gap between the two distributions.

    Parameters
    ----------
    fit
        Of any method, with its strata.
    land
        Further layers to check. Those that the strata were made with need not be given.
    variables
        Which to check. By default all layers and covariates, in the model or not.
    holdout
        Whether each half of the steps is predicted from a fit to the other half. By default it
        is, unless that would need NUTS.
    draws, prob, seed
        The number of replicates, the probability of their band, and what makes them repeatable.

    Returns
    -------
    A row for each ``variable`` and bin (``label``, or ``left`` to ``right``), with the shares of
    steps that are ``available``, ``observed`` and ``predicted`` (``lower`` to ``upper``), and the
    variable's ``in_model``, ``misfit``, ``p`` and ``flagged``. ``attrs`` has the ``findings``.

    Examples
    --------
    >>> findings = habitat_calibration(fit, seed=1).attrs["findings"]
    """
    posterior = posterior_of(fit, "habitat_calibration")
    strata = fitted_strata(posterior, "habitat_calibration")
    require_choice("holdout", holdout, (None, True, False))
    draws, seed = require_count("draws", draws, FEWEST_DRAWS), resolve_seed(seed)
    require_room(lambda draws: (draws * (8 * len(strata) + 2000), 0), draws=(draws, FEWEST_DRAWS))
    prob, design = require_probability("prob", prob), posterior.design
    covariates = _covariates(strata, land, variables)

    halves: list[Replicates] = []
    how = "in sample"
    if holdout is not False:
        try:
            halves = _held_out(posterior, strata, draws, seed, may_be_slow=bool(holdout))
        except BayesIssaError as error:
            if holdout:
                raise BayesIssaError(
                    f"Half of the steps cannot be fitted, so use holdout=False. {error}"
                ) from error
            why = "needs NUTS" if isinstance(error, _SlowError) else "failed"
            if posterior.study.own_hierarchy or posterior.study.added:
                why = "would not be of your own model"
            how += f", since a fit to half of the steps {why}"
        else:
            how = "out of sample: alternate blocks of each track were predicted from the others"
    if halves:
        replicates = Replicates(
            np.hstack([h.used for h in halves]), np.hstack([h.chosen for h in halves])
        )
    else:
        problem = fitted_problem(posterior, strata)
        replicates = Replicates.of(posterior, problem, strata, draws, seed)

    is_control = ~strata.used & np.isin(strata.first_rows, replicates.used)[strata.stratum]
    comparisons = []
    for name, values in covariates.items():
        index = (bins := Bins.of(values)).index(values)
        columns = {"variable": name, "in_model": _is_in(design, name)}
        columns |= {"available": bins.shares(index[is_control])}
        # A fitted term's errors in the two halves are opposite, and cancel in their sum.
        for half, part in enumerate([replicates, *halves * _is_in(design, name)]):
            shares = part.shares(index, len(bins))
            comparisons.append(Comparison.of_shares(bins, *shares, half=half, **columns))
    judged = judge(comparisons, prob)
    # A variable's verdict is that of all steps or, if only a half is flagged, that half's.
    verdicts = judged.sort_values("flagged", ascending=False, kind="stable").groupby("variable")
    table = judged[judged["half"] == 0].drop(columns="half").reset_index(drop=True)
    for name in ("misfit", "p", "flagged"):
        table[name] = table["variable"].map(verdicts[name].first())
    leading = ["variable", "in_model"]
    table = table[leading + [name for name in table if name not in leading]]
    table.attrs = {
        "held_out": bool(halves),
        "seed": seed,
        "units": layer_units(posterior.study, land),
    }
    description = (
        f"The habitat at the ends of {len(replicates.used):,} steps was compared with {draws} sets "
        f"of steps that the model chose from the same strata, {how}."
    )
    if lost := len(strata) - len(replicates.used):
        description += f" {lost:,} steps are left out, because their animal has too few steps."
    flagged = judged[judged["flagged"]].groupby("variable", sort=False)
    units = table.attrs["units"]
    findings = [_finding(str(n), rows, units.get(n), posterior.design) for n, rows in flagged]
    return with_verdict(table, description, findings)


class _SlowError(BayesIssaError):
    """Only NUTS can fit the halves."""


def _held_out(
    posterior: Posterior, strata: StepTable, draws: int, seed: int, *, may_be_slow: bool
) -> list[Replicates]:
    """Every animal, and every group within one, has steps in both halves."""
    study = portable_study(posterior, "holdout=True")
    unit = pd.Series(study.hierarchy.on(strata)[1])
    units = unit.groupby(unit)
    sizes = units.transform("size").to_numpy()
    blocks = units.cumcount().to_numpy() * np.minimum(sizes, _BLOCKS) // sizes
    halves = [(blocks % 2 == half) & (sizes > 1) for half in (0, 1)]
    parts = (strata.without(~half[strata.stratum], "held out", intended=True) for half in halves)
    models = [inference_of(study, part) for part in parts]
    found = []
    for number, (half, test, train) in enumerate(zip(halves, models, models[::-1], strict=True)):
        other = _refit(study, train, max(draws, _REFIT_DRAWS), seed, may_be_slow)
        # Leaving such animals out would check only those that met every class.
        if not other.units.estimated.all():
            raise BayesIssaError("In one half, an animal has no estimate of some term.")
        own = Replicates.of(other, test.problem, test.strata, draws, 2 * seed + number)
        found.append(own.moved(strata.first_rows[half]))
    return found


def _refit(study: Study, model: Inference, draws: int, seed: int, may_be_slow: bool) -> Posterior:
    if (method := study.method) in CLASSICAL_METHODS:
        return as_posterior(study, model, model.sample(method, draws=draws, seed=seed), method)
    if (tree := quick_draws(model, draws, seed)) is not None:
        return as_posterior(study, model, tree, "laplace")
    if not may_be_slow:
        raise _SlowError
    return as_posterior(study, model, nuts_draws(model, draws, seed), "nuts")


def _covariates(
    strata: StepTable, land: Landscape | None, wanted: Sequence[str] | None
) -> dict[str, Floats | Classes]:
    """What differs among a stratum's steps, other than their geometry."""
    steps = strata.steps
    names = [
        name
        for name in steps
        if name not in (*GEOMETRY, *STEP_TAGS, DENSITY_COLUMN)
        and not (name.endswith("_end") and name.removesuffix("_end") in steps)
        and _is_covariate(steps[name])
    ]
    layers = require_landscape({} if land is None else land)
    known = [*names, *(name for name in layers if name not in names)]
    wanted = [wanted] if isinstance(wanted, str) else known if wanted is None else wanted
    for name in (name for name in wanted if name not in known):
        raise BayesIssaError(
            f"variables= names '{name}', which is no layer or covariate at the "
            f"steps' ends. {suggestion(name, known)}"
        )
    if not len(wanted):
        raise BayesIssaError(
            "There is no habitat to check: the strata have no layer or covariate. Give land=."
        )
    return {
        name: column_values(steps[name]) if name in names else _sampled(strata, layers, name)
        for name in wanted
    }


def _is_covariate(column: pd.Series) -> bool:
    """A table may also hold times, and labels for its rows."""
    if column.dtype.kind in "mM" or column.isna().all():
        return False
    is_factor = isinstance(column.dtype, pd.CategoricalDtype)
    return column.dtype.kind in "biuf" or is_factor or column.nunique() <= BINS


def _sampled(strata: StepTable, land: Landscape, name: str) -> Floats | Classes:
    if strata.crs is None or not {"x2_", "y2_"} <= set(strata.steps):
        raise BayesIssaError(
            f"The layer '{name}' is not in the strata, and this fit does not know where its "
            "controls end, as a loaded one never does. Give the layer to make_strata, which "
            "keeps it even if the formula does not use it."
        )
    x, y = (strata.steps[axis].to_numpy(float) for axis in ("x2_", "y2_"))
    layer = land[name]
    cells = layer.sample_steps(x, y, strata.crs, strata.shared, strata.stratum, "t2_")
    if np.isnan(cells).all():
        raise BayesIssaError(
            f"No step ends on data of the layer '{name}'. Check its CRS and extent."
        )
    return layer_values(layer, cells)


def _is_in(design: Design, name: str) -> bool:
    return any(name in (v.name, v.name.removesuffix("_end")) for v in design.variables)


def _finding(name: str, rows: pd.DataFrame, unit: str | None, design: Design) -> Finding:
    rows = rows[rows["half"] == rows["half"].min()]
    if rows["half"].iloc[0]:
        kind = CHANGING_EFFECT
    elif not rows["in_model"].iloc[0]:
        kind = MISSING_COVARIATE
    else:
        kind = CURVED_RESPONSE if rows["left"].notna().any() else CLASS_MISFIT
    how = f"curve, with s({name}) in the formula"
    if any(c.smooth and name in f.variables for c in design.columns for f in c.factors):
        how = "differ between animals or seasons"
    return Gap.of(rows).finding(kind, with_unit("", unit), variable=name, how=how)
