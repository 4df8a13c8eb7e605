"""The checks of a report: which run, and how each is shown."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from matplotlib.figure import Figure

from bayes_issa.checks.control_sensitivity import control_sensitivity
from bayes_issa.checks.cross_validate import cross_validate
from bayes_issa.checks.estimability import estimability
from bayes_issa.checks.habitat_calibration import habitat_calibration
from bayes_issa.checks.lineup import lineup
from bayes_issa.checks.loo import loo
from bayes_issa.checks.parts.fitted import posterior_of
from bayes_issa.checks.predictive_check import predictive_check
from bayes_issa.checks.prior_sensitivity import prior_sensitivity
from bayes_issa.checks.serial_dependence import serial_dependence
from bayes_issa.checks.validate_map import validate_map, walk_options
from bayes_issa.core.errors import BayesIssaError, require_choice
from bayes_issa.core.findings import ranked
from bayes_issa.core.parallel import Executor
from bayes_issa.data.habitat.landscape import Landscape
from bayes_issa.fit.fit import Fit
from bayes_issa.report.discretion import screened
from bayes_issa.report.parts import Easel, Part, attempt, pictured
from bayes_issa.report.plots import checks as plots
from bayes_issa.report.tables import Table, plain_table


@dataclass(frozen=True)
class Check:
    """How to run a check, and to show it.

    `takes` names the arguments that the report supplies, `cited` goes into the methods,
    and `legend` explains the table.
    """

    question: str
    cited: str
    run: Callable[..., Any]
    takes: tuple[str, ...] = ()
    draw: Callable[[Any], Figure] | None = None
    caption: str = ""
    tabulate: Callable[[Any], Table] | None = None
    legend: str = ""
    quick: bool = True


def _own_study(fit: Fit, land: Landscape | None, **options: Any) -> Any:
    """By default, a study of the size of the fit's."""
    if not land:
        raise BayesIssaError("Simulated studies need the layers. Give the model file, or land=.")
    counts = posterior_of(fit, "estimability").study.steps.groupby("id").size()
    size: dict[str, Any] = {"animals": len(counts), "steps": int(counts.median())}
    return estimability(fit, land, **size | options)


def _population_rows(table: Any) -> Table:
    rows = table[table["level"] != "animal"] if (table["level"] != "animal").any() else table
    return plain_table(rows)


def _same_walk(fit: Fit, land: Landscape, walk: Mapping[str, Any], **options: Any) -> Any:
    """Validate maps that are made as the report's is."""
    return validate_map(fit, land, **{"progress": False} | walk_options(walk) | options)


def _map_rows(result: Any) -> Table:
    rows = result["estimate"].to_series().unstack("measure", sort=False)
    rows.insert(2, "lead_se", result["se"].sel(measure="lead").to_series())
    return plain_table((rows.round(2) + 0.0).reset_index())  # no -0


CHECKS = {
    "habitat_calibration": Check(
        "Does the model predict the habitat that was used?",
        "used-habitat calibration (Fieberg et al. 2018)",
        habitat_calibration,
        ("land", "seed"),
        plots.habitat_calibration,
        "Used habitat should lie in the predicted band. A gap suggests a missing covariate, or a "
        "response of another shape.",
    ),
    "predictive_check": Check(
        "Do simulated animals move like the real ones?",
        "posterior predictive checks",
        predictive_check,
        ("land", "seed"),
        plots.predictive_check,
        "What was observed should lie in the band of the replicates. With many steps the band is "
        "narrow, so judge the size of a gap too.",
    ),
    "serial_dependence": Check(
        "Are the steps independent enough for the intervals?",
        "a sandwich estimate of serial dependence (Newey & West 1987)",
        serial_dependence,
        draw=plots.serial_dependence,
        caption="If steps are independent, the autocorrelation stays near 0 at every lag.",
    ),
    "loo": Check(
        "Does the fit lean on a few steps?",
        "leave-one-out cross-validation (Vehtari et al. 2017; Vehtari et al. 2024)",
        partial(loo, quick=True),
    ),
    "prior_sensitivity": Check(
        "Do the priors matter?",
        "power scaling of the priors (Kallioinen et al. 2024)",
        prior_sensitivity,
        draw=plots.prior_sensitivity,
        caption="An estimate should follow the data, and hardly the priors.",
    ),
    "validate_map": Check(
        "Do the maps predict fixes that they have not seen?",
        "validation of the maps on later fixes and left-out animals (Roberts et al. 2017)",
        _same_walk,
        ("land", "seed", "walk"),
        plots.validate_map,
        "A score that is 0.69 higher is twice the density at the fixes. An isopleth should hold "
        "its own share of them, and use should rise with the decile.",
        _map_rows,
        "Means over animals. lead is the fit's log score less that map's. within_50 and within_95 "
        "are the shares of fixes in those isopleths, and km2_95 is the area of the second.",
    ),
    "cross_validate": Check(
        "Does the model predict steps that it has not seen?",
        "blocked cross-validation (Roberts et al. 2017)",
        cross_validate,
        ("seed", "executor"),
        plots.cross_validate,
        "A gain above 0 means that the habitat terms improve the prediction.",
        lambda result: plain_table(result[["estimate", "se"]].to_dataframe().reset_index()),
        "For the mean step: log_score is the log probability of the used step, over_null its gain "
        "on a blind pick, and over_movement on a model without habitat, which is the one to judge "
        "by. A rank of 1 is best. auc is the share of its controls that the used step beats.",
        quick=False,
    ),
    "control_sensitivity": Check(
        "Are there enough controls?",
        "refits with fewer controls",
        control_sensitivity,
        ("seed", "executor"),
        plots.control_sensitivity,
        "With enough controls the lines are flat, and the band is narrow at its right end.",
        tabulate=_population_rows,
        legend="shift is how far an estimate moves with fewer controls, and error how far it would "
        "with fresh ones, both as multiples of that estimate's sd in the whole fit.",
        quick=False,
    ),
    "lineup": Check(
        "Can you tell the real track from simulated ones?",
        "a lineup of tracks (Fieberg et al. 2024)",
        lineup,
        ("land", "seed"),
        plots.lineup,
        "One track is real. If you can pick it out, the model lacks something.",
        quick=False,
    ),
    "estimability": Check(
        "Could such a study recover these effects?",
        "simulated studies (Avgar et al. 2016, Appendix S6)",
        _own_study,
        ("land", "seed", "executor"),
        plots.estimability,
        "Coverage should be near 95%, and bias near 0.",
        quick=False,
    ),
}


def chosen_checks(checks: bool | Mapping[str, Any]) -> dict[str, Any]:
    """Give each check that is to be shown its options, or its finished result."""
    if not isinstance(checks, bool | Mapping):
        raise BayesIssaError(f"checks={checks!r} must be True, False or as {{'lineup': True}}.")
    given = {} if isinstance(checks, bool) else checks
    for name, value in given.items():
        require_choice("a key of checks", name, CHECKS)
        if not isinstance(value, bool | dict) and "findings" not in getattr(value, "attrs", {}):
            raise BayesIssaError(
                f"checks gives '{name}' a {type(value).__name__}. Give True, False, a dict of "
                f"options, or the result of bi.{name}."
            )
    usual = {name: check.quick and checks is not False for name, check in CHECKS.items()}
    asked = {**usual, **given}
    return {
        name: {} if value is True else value for name, value in asked.items() if value is not False
    }


def check_parts(
    fit: Fit,
    asked: Mapping[str, Any],
    land: Landscape | None,
    seed: int | None,
    executor: Executor,
    walk: Mapping[str, Any],
    easel: Easel,
) -> dict[str, Part]:
    """Run each check with the options `asked`, or show the result that is given or awaited.

    `walk` has the map's options.
    """
    supplied = {"land": land or None, "seed": seed, "executor": executor, "walk": walk}
    results = {}

    def make(name: str) -> Part:
        check, result = CHECKS[name], asked[name]
        if isinstance(result, dict):
            result = check.run(fit, **{key: supplied[key] for key in check.takes} | result)
        elif callable(result):
            result = result()
        real, findings = result.attrs.get("real_panel"), ranked(result.attrs["findings"])
        table, results[name] = check.tabulate(result) if check.tabulate else None, result
        return Part(
            sentences=(result.attrs["description"],),
            findings=tuple(findings),
            found=tuple(screened(finding).to_data() for finding in findings),
            caveat=result.attrs.get("caveat", ""),
            table=table,
            notes=(check.legend,) if check.legend else (),
            answer="" if real is None else f"The real track is number {real}.",
        )

    def with_plot(name: str, part: Part) -> Part:
        if name not in results or (draw := CHECKS[name].draw) is None:
            return part
        plot = pictured(f"the plot of {name}", partial(draw, results[name]), CHECKS[name].caption)
        notes = (f"There is no plot. {plot.missing}",) if plot.missing else plot.notes
        return replace(part, picture=plot.picture, caption=plot.caption, notes=part.notes + notes)

    queued = {
        name: easel.later(with_plot, name, attempt(CHECKS[name].question, partial(make, name)))
        for name in asked
    }
    return {name: part() for name, part in queued.items()}
