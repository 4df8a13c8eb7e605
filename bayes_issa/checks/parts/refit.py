"""A fit's model, fitted again to a part of its data."""

import threading
from dataclasses import replace
from typing import Any

from bayes_issa.checks.parts.fitted import fitted_strata
from bayes_issa.core.errors import BayesIssaError, quoted
from bayes_issa.core.findings import FindingKind
from bayes_issa.data.covariates.step_table import StepTable
from bayes_issa.data.habitat.landscape import Landscape
from bayes_issa.fit.fit import Fit, finish_fit
from bayes_issa.fit.model import Model
from bayes_issa.fit.posterior.study import Study, describe_study
from bayes_issa.fit.samplers.classical import CLASSICAL_METHODS, fit_classical
from bayes_issa.fit.samplers.settings import fit_settings

_DRAWS = 2000
_NUTS_OPTIONS = ("draws", "tune", "chains", "target_accept", "backend")
# NUTS takes all cores anyway, and PyTensor's rewrites are not made for threads.
_one_sampler = threading.Lock()

UNRELIABLE_REFIT = FindingKind(
    "unreliable-refit",
    "caution",
    "checks",
    "{part}, the refit is in doubt.",
    "{cause}",
    file_advice="{in_model_file}",
    when="A check fitted the model again to a part of the data, by NUTS with the fit's settings.",
)


def portable_study(fit: Fit, purpose: str) -> Study:
    """All that a worker needs to refit, which is no raster."""
    strata = fitted_strata(fit, purpose)
    if added := fit.posterior.study.added:
        raise BayesIssaError(
            f"{purpose} fits the model again, but cannot rebuild {quoted(added)}, which you added "
            "to model.pymc. Check a fit without your additions, or use loo, which needs no refit."
        )
    light = replace(strata, landscape=Landscape({}), fixes=None, used_before=None)
    return replace(fit.posterior.study, strata=light)


def refit(study: Study, strata: StepTable, seed: int, part: str) -> tuple[Fit, list[str]]:
    """Return the fit, and why not to trust it. `part` starts a sentence, as "Without 'a'".

    A posterior is drawn by the corrected Gaussian approximation where that passes its own
    checks, and otherwise by NUTS. Nothing is warned of, since workers cannot show it.
    """
    method = study.method
    try:
        model = Model._of(study, strata)
        described = describe_study(study.design, strata, model._values(), study.pooling)

        def finish(idata: Any, method: str) -> Fit:
            settings = {**study.settings, "method": method}
            return finish_fit(idata, replace(described, settings=settings))

        if method in CLASSICAL_METHODS:
            idata, _ = fit_classical(method, model._problem, study.design, draws=_DRAWS, seed=seed)
            return finish(idata, method), []
        if not model._obstacle("laplace"):
            idata = model._sample("laplace", draws=_DRAWS, seed=seed, progress=False)
            if not (fit := finish(idata, "laplace")).diagnose():
                return fit, []
        options = {name: study.settings.get(name) for name in _NUTS_OPTIONS if method == "nuts"}
        with _one_sampler:
            idata = model._sample("nuts", progress=False, **fit_settings("nuts", options, seed))
    except BayesIssaError as error:
        raise BayesIssaError(f"{part}, the model cannot be fitted. {error}") from error
    fit = finish(idata, "nuts")
    return fit, [UNRELIABLE_REFIT(part=part, cause=c, in_model_file=c) for c in fit.diagnose()[:1]]
