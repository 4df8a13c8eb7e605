"""How animals differ: each one's estimate on its own, and the correlations between slopes."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd
from scipy import special

from bayes_issa.core.arrays import Bools, Floats
from bayes_issa.core.seeds import stream
from bayes_issa.fit.posterior.field.choices import blocks_at_mean
from bayes_issa.fit.posterior.field.draws import FieldDraws
from bayes_issa.fit.posterior.posterior import Posterior
from bayes_issa.fit.posterior.summaries import describe
from bayes_issa.fit.samplers.problem import Problem
from bayes_issa.model.hierarchy.effects import Hierarchy
from bayes_issa.model.hierarchy.link import weighted_sums
from bayes_issa.model.likelihood.maximum import maximum_likelihood


def own_terms(posterior: Posterior) -> Bools:
    """The terms on which each animal has a slope of its own, without the basis of splines.

    One that maximum likelihood lacks for some animal is none: the rest would be a biased sample.
    """
    design = posterior.design
    plain = np.array([column.smooth is None for column in design.columns])
    if posterior.is_classical:
        plain &= np.isfinite(centred_slopes(posterior)).all(axis=(0, 1))
    return posterior.hierarchy.animals.terms & plain


def unpooled_estimates(posterior: Posterior) -> pd.DataFrame:
    """``id``, ``term``, ``strata``, ``estimate`` and ``se``: each animal's maximum likelihood.

    Shared terms, splines and a field stay at their posterior means. So does a term that an
    animal's steps cannot estimate, whose row is empty.
    """
    strata = posterior.study.require_strata("Fitting each animal on its own")
    design = replace(posterior.design, grouping=None)
    apart, field = Hierarchy.of(design, "none"), FieldDraws.of(posterior, "Each animal's estimate")
    blocks = blocks_at_mean(field, apart, strata) if field else Problem.of(apart, strata, {}).blocks
    means = posterior.draws["beta"].mean(["chain", "draw"]).to_numpy()
    own, tables = own_terms(posterior), []
    for index, start in enumerate(np.linalg.solve(design.to_user, means.T).T):
        free, beta, covariance = own.copy(), start.copy(), np.zeros((len(start),) * 2)
        while free.any():
            found = maximum_likelihood(blocks.of_unit(index), start, design.labels, free)
            if np.isfinite(found.log_likelihood):
                beta[free], covariance[np.ix_(free, free)] = found.beta, found.covariance
                break
            free &= ~np.isin(design.labels, found.lacking or design.labels)
        known = ~design.to_user[:, own & ~free].any(axis=1)
        errors = np.sqrt(np.diag(design.to_user @ covariance @ design.to_user.T))
        rows = {"id": strata.animals[index], "term": design.labels}
        figures = pd.DataFrame(rows).assign(
            strata=(strata.animal == index).sum(),
            estimate=np.where(known, design.to_user @ beta, np.nan),
            se=np.where(known, errors, np.nan),
        )
        tables.append(figures[own])
    return pd.concat(tables, ignore_index=True)


def centred_slopes(posterior: Posterior) -> Floats:
    """``[draw, animal, term]`` at mean covariates. A classical fit has one draw: its estimates.

    At covariates of 0, a slope and its interaction would be correlated by arithmetic alone.
    """
    beta = (posterior.estimates if posterior.is_classical else posterior.draws)["beta"].to_numpy()
    beta = beta.reshape(-1, *beta.shape[2:])
    fitted = beta[:, np.isfinite(beta).any(axis=(0, 2))]
    return weighted_sums(fitted, np.linalg.inv(posterior.design.uncentre).T)


def slope_correlations(posterior: Posterior, terms: list[str], prob: float) -> pd.DataFrame:
    """The population's correlation of each pair.

    If it is not modelled, it is the tracked animals' in each draw, plus the error of a sample of
    that many animals, which is normal on the scale of Fisher's z.
    """
    study, slopes = posterior.study, centred_slopes(posterior)
    columns, pairs = study.design.columns, list(combinations(terms, 2))
    first, second = np.array([[study.design.labels.index(t) for t in pair] for pair in pairs]).T
    modelled = np.array(
        [
            posterior.hierarchy.has_spread and columns[i].block == columns[j].block is not None
            for i, j in zip(first, second, strict=True)
        ]
    )

    def of_pairs(covariance: Floats) -> Floats:
        variances = covariance[:, first, first] * covariance[:, second, second]
        return covariance[:, first, second] / np.sqrt(variances)

    deviations = slopes - slopes.mean(axis=1, keepdims=True)
    draws = of_pairs(deviations.mT @ deviations)
    error = 1 / np.sqrt(slopes.shape[1] - 3)
    if not posterior.is_classical:
        rng = stream(study.seed, "sample of animals")
        normals = special.ndtri((rng.permutation(len(draws)) + 0.5) / len(draws))  # evenly spread
        draws = np.tanh(np.arctanh(draws) + error * normals[:, None])
    if modelled.any():
        factor = posterior.hierarchy.animals.factor(posterior.draws)
        shared = posterior.hierarchy.link.covariance(
            posterior.draws["mu"].values, factor @ factor.mT
        )
        draws = np.where(modelled, of_pairs(shared.reshape(-1, *shared.shape[2:])), draws)
    rows = pd.DataFrame(pairs, columns=["first", "second"]).assign(modelled=modelled)
    if not posterior.is_classical:
        return describe(rows, draws, prob)
    reach = special.ndtri((1 + prob) / 2) * error
    lower, upper = np.tanh(np.arctanh(draws[0]) + np.array([[-reach], [reach]]))
    return rows.assign(mean=draws[0], sd=np.nan, lower=lower, upper=upper)
