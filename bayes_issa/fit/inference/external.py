"""Draws that a user sampled with PyMC on our likelihood, as a posterior like any other."""

from dataclasses import replace

import numpy as np
import xarray as xr

from bayes_issa.core.arrays import Ints
from bayes_issa.core.errors import BayesIssaError, quoted
from bayes_issa.core.findings import Finding, FindingKind
from bayes_issa.fit.inference.draw_findings import improper_kernel_findings
from bayes_issa.fit.inference.inference import Inference
from bayes_issa.fit.inference.states import StatesInference
from bayes_issa.fit.posterior.posterior import Posterior
from bayes_issa.fit.posterior.study import Study
from bayes_issa.fit.posterior.summaries import our_variables, to_theta
from bayes_issa.fit.samplers.draws import DIMS, model_coords, model_dims
from bayes_issa.fit.samplers.settings import versions_used
from bayes_issa.model.design.states import refuse_states

_DRAW = ("chain", "draw")

IMPROPER_BETA = FindingKind(
    "improper-beta",
    "caution",
    "coefficients",
    "In {count:,} of {total:,} draws of an animal ({animals}) the shape or the rate is not "
    "positive, so there is no step-length distribution, and those rows of movement() are empty.",
    "Give your model priors that keep them positive, or leave those draws out with "
    "movement(at={{}}).",
    when="Only for a hierarchy of your own.",
)


def external_posterior(idata: object, model: Inference) -> Posterior:
    """Check a tree against the model whose likelihood it was sampled with."""
    if not isinstance(idata, xr.DataTree) or "posterior" not in idata.children:
        raise BayesIssaError(
            "as_fit needs the result of pm.sample: an ArviZ tree with the group 'posterior', which "
            f"this {type(idata).__name__} lacks."
        )
    study = model.study()
    draws = _checked_draws(idata["posterior"].to_dataset().drop_attrs(), study)
    tree = xr.DataTree.from_dict({"posterior": draws, "sample_stats": _stats(idata, draws)})
    settings = {"method": "pymc", "chains": draws.sizes["chain"], "draws": draws.sizes["draw"]}
    settings |= {"seed": 0, "versions": versions_used(None)}
    choices = _choices(idata, study)
    if isinstance(model, StatesInference):
        return _with_states(tree, model, replace(study, settings={**study.settings, **settings}))
    if _is_of_our_model(draws, study):
        _require_same_hierarchy(draws, study)
        # `Posterior.of` works these out, and a variable of the user's must not pass for one.
        derived = _derived(study)
        tree["posterior"] = draws.drop_vars(derived, errors="ignore")
        added = {*study.added, *map(str, draws.data_vars)} - our_variables(study)
        study = replace(study, settings={**study.settings, **settings, "added": sorted(added)})
        found = model.findings_under_priors(tree)
        if choices is None or not choices.any():
            tree = model.with_adjustment(tree)
    else:
        # What the formula's bars and our priors say is no part of the user's model.
        columns = tuple(replace(column, groups=()) for column in study.design.columns)
        design = replace(study.design, columns=columns, grouping=None)
        settings["own_hierarchy"] = True
        study = replace(study, design=design, pooling="none", settings=settings)
        found = _improper_findings(draws, study)
    found += improper_kernel_findings(study.hierarchy, model.strata, model.values, tree)
    return Posterior.of(tree, replace(study, findings=tuple(found)), choices)


def _with_states(tree: xr.DataTree, model: StatesInference, study: Study) -> Posterior:
    draws = tree["posterior"].to_dataset()
    if not _is_of_our_model(draws, study):
        refuse_states(study.design, "as_fit, with draws that are not of model.pymc,")
    _require_same_hierarchy(draws, study)
    tree["posterior"] = draws.drop_vars(_derived(study), errors="ignore")
    tree = model.in_order(tree)
    found = *model.findings_under_priors(tree), *model.findings_of_draws(tree)
    return Posterior.of(tree, replace(study, findings=found))


def _derived(study: Study) -> set[str]:
    return our_variables(study) - model_dims(study.hierarchy).keys()


def _checked_draws(draws: xr.Dataset, study: Study) -> xr.Dataset:
    dims = draws["beta"].dims if "beta" in draws else None
    if dims is None or set(dims) != {*_DRAW, *DIMS["beta"]}:
        found = "no 'beta'" if dims is None else f"a 'beta' by {quoted(dims)}"
        raise BayesIssaError(
            f"The posterior has {found}, but needs one by chain, draw, term and id. Record what "
            "you give to add_likelihood as pm.Deterministic('beta', ..., dims=('term', 'id'))."
        )
    for dim, name, wanted in (
        ("term", "terms", study.design.labels),
        ("id", "animals", study.animals),
    ):
        # The likelihood goes by position, so labels in another order may be on the wrong numbers.
        if (labels := list(map(str, draws[dim].to_numpy()))) != wanted:
            raise BayesIssaError(
                f"beta has {len(labels)} {name} ({quoted(labels, 5)}), but add_likelihood takes "
                f"the model's {len(wanted)} in this order: {quoted(wanted, 5)}. Sample with "
                f"coords={{'{dim}': model.{name}}}, and do not select or sort them afterwards."
            )
        draws = draws.assign_coords({dim: wanted})
    if not np.isfinite(draws["beta"]).all():
        raise BayesIssaError("Some draws of beta are missing or infinite. Sample again.")
    draws = draws[[name for name in draws.data_vars if not str(name).endswith("__")]]
    beta = draws["beta"].transpose(*_DRAW, *DIMS["beta"]).astype(float)
    return draws.transpose(*_DRAW, ...).assign(beta=beta)


def _is_of_our_model(draws: xr.Dataset, study: Study) -> bool:
    """By the numbers, since anybody's model may have a ``mu`` and a ``sigma``."""
    hierarchy, theta = study.hierarchy, to_theta(draws["beta"], study)

    def gives_beta(name: str, expected: np.ndarray) -> bool:
        if name not in draws or draws[name].dims != (*_DRAW, *DIMS[name]):
            return False
        found = draws[name].to_numpy()
        return found.shape == expected.shape and np.allclose(found, expected, 1e-3, 1e-3)

    if hierarchy.is_pooled:
        return all(gives_beta("mu", own) for own in np.moveaxis(theta, 2, 0))
    if DIMS["theta"][1] not in draws.dims:
        return False
    needed = ["theta", *["mu"] * hierarchy.has_spread]
    needed.append(hierarchy.finest.variable("beta"))
    for effect in hierarchy.random:
        needed += [effect.variable(name) for name in ("beta", "theta", "sigma")]
        needed += [effect.variable("dependence")] * bool(effect.correlation)
    if missing := [name for name in dict.fromkeys(needed) if name not in draws]:
        raise BayesIssaError(
            f"The draws seem to be of model.pymc, but lack {quoted(missing)}. Sample without "
            "var_names, and call as_fit on the model that you sampled."
        )
    if not gives_beta("theta", theta[..., hierarchy.animals.terms]):
        raise BayesIssaError(
            "The draws' theta does not give their beta in this model, so they are of other strata "
            "or another formula. Call as_fit on the model that you sampled."
        )
    return True


def _require_same_hierarchy(draws: xr.Dataset, study: Study) -> None:
    """The variables of our model are read by position, and those that it lacks not at all."""
    wanted, dims = model_coords(study.peopled), model_dims(study.hierarchy)
    for dim in dict.fromkeys(dim for name in dims if name in draws for dim in dims[name]):
        if dim in draws.dims and list(map(str, draws[dim].to_numpy())) != wanted.get(dim):
            raise BayesIssaError(
                f"The draws have {quoted(draws[dim].to_numpy(), 5)} along '{dim}', where this "
                f"model has {quoted(wanted.get(dim, []), 5) or 'nothing'}. Call as_fit on the "
                "model that you sampled, and do not select or sort the draws' labels."
            )


def _stats(idata: xr.DataTree, draws: xr.Dataset) -> xr.Dataset:
    """The sampler's numbers for each draw, if it recorded any."""
    found = idata["sample_stats"].to_dataset() if "sample_stats" in idata.children else xr.Dataset()
    plain = {n: v for n, v in found.items() if v.dims == _DRAW and v.dtype.kind in "biuf"}
    return xr.Dataset(plain, {dim: draws[dim] for dim in _DRAW}).drop_attrs()


def _choices(idata: xr.DataTree, study: Study) -> Ints | None:
    """Those that were observed, which `pm.set_data` may have changed."""
    observed = idata["observed_data"].data_vars if "observed_data" in idata.children else {}
    by_stratum = {name: own for name, own in observed.items() if own.dims == ("stratum",)}
    for own in by_stratum.values():
        if len(own) != len(study.steps):
            raise BayesIssaError(
                f"The draws are of {len(own):,} strata, but this model has {len(study.steps):,}. "
                "Call as_fit on the model whose likelihood you sampled."
            )
    return by_stratum["choice"].to_numpy().astype(np.int64) if "choice" in by_stratum else None


def _improper_findings(draws: xr.Dataset, study: Study) -> list[Finding]:
    if not (improper := np.isnan(to_theta(draws["beta"], study)).any(axis=-1)).any():
        return []
    animals = quoted(np.array(study.animals)[improper.any(axis=(0, 1))], 5)
    return [IMPROPER_BETA(count=improper.sum(), total=improper.size, animals=animals)]
