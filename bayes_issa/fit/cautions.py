"""Ways in which a fit can mislead although the sampler is fine, said in words."""

import numpy as np
import pandas as pd
import xarray as xr

from bayes_issa.core.arrays import Bools, Floats
from bayes_issa.core.errors import quoted
from bayes_issa.data.covariates.step_table import StepTable
from bayes_issa.data.covariates.variables import STRATUM_TAGS, Classes, Values
from bayes_issa.model.design.design import Design
from bayes_issa.model.design.grouping import LABEL_COLUMN
from bayes_issa.model.design.refusals import collinear_labels
from bayes_issa.model.hierarchy.priors import Priors
from bayes_issa.movement.tentative import FEWEST_STEPS_FOR_OWN_FIT
from bayes_issa.movement.turns import fit_von_mises

_STRATA_PER_TERM = 10
_MOST_PULL = 0.5


def unidentified_cautions(
    design: Design, strata: StepTable, values: Values, pooling: str, information: Floats
) -> list[str]:
    """Terms whose size only the prior can set. `information` has a matrix for each animal."""
    cautions = _separation(design, strata, values)
    if pooling == "none":
        for animal, own in zip(strata.animals, information, strict=True):
            if labels := unpenalised_collinear(design, own):
                cautions.append(
                    f"The strata of '{animal}' cannot identify {quoted(labels)}, so without "
                    "pooling its estimates only repeat the prior. Use partial pooling."
                )
    return cautions


def unpenalised_collinear(design: Design, information: Floats) -> list[str]:
    """The columns that the data cannot tell apart, and that no penalty does."""
    free = [term for term, column in enumerate(design.columns) if not column.smooth]
    return collinear_labels(information[np.ix_(free, free)], np.array(design.labels)[free].tolist())


def pooling_cautions(design: Design, strata: StepTable, pooling: str) -> list[str]:
    """Movement terms that should not be pooled, by whatever method they are fitted."""
    if pooling == "none":
        return []
    cautions = []
    if len(strata.animals) > 1 and (labels := _movement_adjustments(design, strata)):
        cautions.append(
            f"{quoted(labels)} are adjustments to the distributions that the controls came from. "
            "If those differ between animals, pooling the adjustments has no meaning. Model the "
            "movement kernel with its tentative distributions, or use pooling='none'."
        )
    if pooling == "complete" and _move_differently(design, strata):
        cautions.append(
            "The animals move very differently, but pooling='complete' gives them one kernel, "
            "which is then no average of theirs and depends on the number of controls. Use the "
            "default pooling, or pooling='none'."
        )
    return cautions


def _move_differently(design: Design, strata: StepTable) -> bool:
    if design.kernel is None or strata.tentative is None:
        return False
    used = strata.used_steps.groupby(strata.animal)
    enough = used.size() >= FEWEST_STEPS_FOR_OWN_FIT
    lengths, cosines = (used[name].mean()[enough] for name in ("sl_", "cos_ta_"))
    kappas = pd.Series([fit_von_mises(np.array([cosine])).kappa for cosine in cosines.dropna()])
    apart = lengths.max() > 2 * lengths.min(), kappas.max() - kappas.min() > 2
    return bool((design.kernel.step_length and apart[0]) or (design.kernel.turning and apart[1]))


def few_strata_cautions(design: Design, strata: StepTable) -> list[str]:
    """Say so if the priors carry much of the weight."""
    if len(strata) >= _STRATA_PER_TERM * len(design.columns):
        return []
    return [
        f"There are only {len(strata)} strata for {len(design.columns)} coefficients, so the "
        "estimates lean on the priors. Use fewer terms, or an interval that gives more steps."
    ]


def prior_cautions(design: Design, priors: Priors, idata: xr.DataTree) -> list[str]:
    """Name the population means that their priors hold back."""
    if "mu" not in idata["posterior"]:
        return []
    mu = idata["posterior"]["mu"].to_numpy().reshape(-1, len(design.labels))
    # For a normal likelihood, this is how far a flat prior would move the mean, in posterior sds.
    pull = np.abs(mu.mean(axis=0) - priors.mean) * mu.std(axis=0) / priors.sd**2
    penalised = np.array([bool(column.smooth) for column in design.columns])
    if not (held := (pull > _MOST_PULL) & ~priors.given & ~penalised).any():
        return []
    return [
        f"The default prior holds back the estimate of {quoted(np.array(design.labels)[held])}, "
        f"by about {pull[held].max():.1f} posterior sds, so the true effect may be larger. If a "
        "few extreme values dominate the covariate's spread, take its log; or widen the prior."
    ]


def improper_kernel_cautions(
    design: Design, strata: StepTable, values: Values, idata: xr.DataTree
) -> list[str]:
    """Count the draws in which an interaction takes the shape or the rate to 0 or below."""
    kernel = design.kernel
    if kernel is None or kernel.rate_term is None:
        return []
    variable, unit = "beta", strata.animal
    if design.grouping and design.grouping.within:
        variable, unit = (
            "beta_group",
            pd.factorize(strata.shared[LABEL_COLUMN])[0],
        )
    owners = strata.shared["id"].groupby(unit).first().to_numpy()
    beta = idata["posterior"][variable].transpose(..., "term").to_numpy()
    beta = beta.reshape(-1, *beta.shape[2:])
    rows = strata.first_rows
    at_used = {
        name: Classes(value.codes[rows], value.levels)
        if isinstance(value, Classes)
        else np.asarray(value)[rows]
        for name, value in values.items()
    }
    improper = np.zeros(beta.shape[:2], bool)
    # A length is proper only if it is so for every turn.
    at_used["cos_ta_"] = np.array([[-1.0], [1.0]])
    signs = {kernel.rate_term: -1} | ({} if kernel.rate_term == "log_sl_sq_" else {"log_sl_": 1})
    for name, sign in signs.items():
        multipliers = sign * design.multipliers(name, at_used)
        if not multipliers.any() or (multipliers.ndim == 1 and kernel.step_length):
            continue  # no interactions, and a modelled baseline is always proper
        multipliers = np.broadcast_to(multipliers, (2, len(rows), beta.shape[2]))
        for animal, name_of_animal in enumerate(owners):
            own = np.unique(np.concatenate(multipliers[:, unit == animal]), axis=0)
            assert strata.tentative is not None
            fixed = strata.tentative.by_animal[name_of_animal].fill(kernel).fixed_coefficients
            base = sign * fixed[name] + (name == "log_sl_")
            improper[:, animal] |= _reaches(-base, own, beta[:, animal])
    if not improper.any():
        return []
    animals = owners[improper.any(axis=0)]
    return [
        f"In {improper.sum():,} of {improper.size:,} draws of an animal ({quoted(animals, 5)}), "
        "an interaction makes the shape or rate negative at one of its steps, so that "
        "there is no step-length distribution. Maps leave such draws out. If they are many, "
        f"simplify the interactions with {' and '.join(signs)}."
    ]


def _reaches(limit: float, multipliers: Floats, beta: Floats) -> Bools:
    """For each draw, whether any row's product with it is at most `limit`."""
    beta = np.where(multipliers.any(axis=0), beta, 0)  # other terms may lack an estimate
    corners = np.minimum(beta * multipliers.min(axis=0), beta * multipliers.max(axis=0))
    reached = corners.sum(axis=1) <= limit  # a bound that clears most draws at once
    for draw in np.flatnonzero(reached):
        reached[draw] = (multipliers @ beta[draw]).min() <= limit
    return reached


def _separation(design: Design, strata: StepTable, values: Values) -> list[str]:
    """Find classes that are never used, and terms whose likelihood rises without end."""
    first, cautions, unused_variables = strata.first_rows, [], set()
    for variable in design.variables:
        classes = values[variable.name]
        if isinstance(classes, Classes) and variable.tag not in STRATUM_TAGS:
            used = {classes.levels[int(code)] for code in np.unique(classes.codes[first])}
            if unused := [level for level in variable.levels or () if level not in used]:
                unused_variables.add(variable.name)
                cautions.append(
                    f"No animal ever uses {quoted(unused)} of '{variable.name}', although it is "
                    "available. The data show only that it is avoided: the prior sets the size "
                    "of its effect. Merge it with another class, or report only the sign."
                )
    for column in design.columns:
        if any(unused_variables.intersection(factor.variables) for factor in column.factors):
            continue
        x = column.evaluate(values)
        for extreme, word in ((np.minimum, "lowest"), (np.maximum, "highest")):
            if (x[first] == extreme.reduceat(x, first)).all():
                cautions.append(
                    f"Every used step has the {word} '{column.label}' of its stratum. The data "
                    "show only the sign of its effect: the prior sets its size."
                )
    return cautions


def _movement_adjustments(design: Design, strata: StepTable) -> list[str]:
    """Labels of movement terms that are relative to proposals which may differ by animal."""
    kernel, tentative = design.kernel, strata.tentative
    if tentative and len(set(tentative.of_strata(strata.shared)[0])) == 1:
        return []
    families = {"length": kernel and kernel.step_length, "turn": kernel and kernel.turning}
    relative = {tag for tag, family in families.items() if not family}
    return [column.label for column in design.columns if column.depends <= relative]
