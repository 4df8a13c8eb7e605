"""ArviZ's diagnostics, and what they mean for the user."""

from collections.abc import Collection

import numpy as np
import pandas as pd
import xarray as xr

from bayes_issa.core.arrays import Floats
from bayes_issa.core.errors import quoted
from bayes_issa.core.findings import Finding, FindingKind
from bayes_issa.fit.samplers.mixing import array_stats, ess_and_r_hat
from bayes_issa.fit.samplers.resampling import MOST_PARETO_K, has_sound_weights

# The limits of Vehtari et al. (2021) and, for BFMI, of Betancourt (2016).
MOST_R_HAT = 1.01
LEAST_ESS = 400
LEAST_BFMI = 0.3
_LONGEST_PATH = 2**10 - 1

ONE_CHAIN = FindingKind(
    "one-chain",
    "caution",
    "coefficients",
    "One chain cannot show that sampling converged.",
    "Fit with [fit]chains=4.",
)
R_HAT = FindingKind(
    "r-hat",
    "problem",
    "coefficients",
    "The chains disagree about {terms} (R-hat up to {r_hat:.3f}, above "
    f"{MOST_R_HAT}), so these estimates cannot be trusted yet.",
    "Fit again with [fit]draws={draws} and more tune; if that does not help, simplify the formula.",
    when="Among hundreds of animals' coefficients a few pass the limit by chance, so 2% may reach "
    "1.03.",
)
LOW_ESS = FindingKind(
    "low-ess",
    "problem",
    "coefficients",
    "There are too few independent draws of {terms} (bulk ESS down to {ess:.0f}, under "
    f"{LEAST_ESS}), so their intervals cannot be trusted.",
    "Fit again with [fit]draws={draws}.",
)
DIVERGENCES = FindingKind(
    "divergences",
    "problem",
    "coefficients",
    "{count} of {total:,} draws diverged: the sampler missed part of the posterior, so the "
    "estimates may be biased.",
    "Fit again with [fit]target_accept=0.99; if they remain, let fewer slopes vary, as in "
    "'a + b + (a || id)'.",
    when="One wild value of a covariate can cause this.",
)
LOW_BFMI = FindingKind(
    "low-bfmi",
    "problem",
    "coefficients",
    f"BFMI is {{bfmi:.2f}}, under {LEAST_BFMI}: the sampler explores the tails poorly, so the "
    "intervals cannot be trusted.",
    "Use more tune, or let fewer slopes vary.",
)
LONGEST_PATH = FindingKind(
    "longest-path",
    "caution",
    "run",
    "{count:,} draws reached the sampler's longest path, which makes it slow.",
    "Look for terms that are nearly collinear, and remove one.",
    when="Over 1% of the draws.",
)
LAPLACE_FAILED = FindingKind(
    "laplace-failed",
    "note",
    "run",
    "Laplace's method cannot fit this model, so NUTS fits it instead, which takes longer. The "
    "weights have a Pareto k of {pareto_k:.2f} and are worth {ess:.0f} of {draws:,} draws.",
    "Give [fit]method='nuts' to go straight there.",
    when="The fit is then exact.",
)
PARETO_K = FindingKind(
    "pareto-k",
    "problem",
    "coefficients",
    f"Pareto k is {{pareto_k:.2f}}, above {MOST_PARETO_K}: the Gaussian approximation is too far "
    "off to be corrected, so this fit cannot be trusted.",
    "Use [fit]method='nuts'.",
    when="Only a stored fit can say this.",
)
FEW_CORRECTED = FindingKind(
    "few-corrected-draws",
    "problem",
    "coefficients",
    f"The corrected draws are worth only {{ess:.0f}} independent ones, under {LEAST_ESS}, so the "
    "intervals cannot be trusted.",
    "Use [fit]method='nuts', or more draws.",
)


def is_shuffled(stats: xr.Dataset) -> bool:
    """Whether these are resampled draws in no order, as in format 1 of a fit's file."""
    return "pareto_k" in stats and "chain" in stats["pareto_k"].dims


def mixing(draws: Floats, stats: xr.Dataset) -> dict[str, Floats]:
    """Bulk ESS and R-hat of ``draws[chain, draw, row]``. One chain has no R-hat."""
    if is_shuffled(stats):  # ArviZ would take them for independent ones
        rows = draws.shape[2]
        return {"ess_bulk": np.full(rows, stats["ess"].item()), "r_hat": np.full(rows, np.nan)}
    return dict(zip(("ess_bulk", "r_hat"), ess_and_r_hat(draws), strict=True))


def added_rows(
    posterior: xr.Dataset, stats: xr.Dataset, ours: Collection[str]
) -> list[pd.DataFrame]:
    """ESS and R-hat of the variables that a user has added to the PyMC model, as summary rows."""
    tables = []
    for name in sorted(map(str, posterior.data_vars.keys() - set(ours))):
        draws = posterior[name].to_numpy().astype(float).reshape(*posterior[name].shape[:2], -1)
        if (varies := np.ptp(draws, axis=(0, 1)) > 0).any():
            tables.append(pd.DataFrame(mixing(draws[..., varies], stats)).assign(term=name))
    return tables


def sampler_figures(stats: xr.Dataset) -> dict[str, float]:
    """Divergences, trees cut short and the least BFMI; or Pareto k and ESS of a correction."""
    if "pareto_k" in stats:
        return {name: stats[name].item() for name in ("pareto_k", "ess")}
    figures: dict[str, float] = {}  # a sampler of the user's choice may record none of these
    if "diverging" in stats:
        figures["divergences"] = int(stats["diverging"].sum())
    if "n_steps" in stats:
        figures["cut_short"] = int((stats["n_steps"] >= _LONGEST_PATH).sum())
    if "energy" in stats:
        figures["bfmi"] = float(np.min(array_stats().bfmi(stats["energy"].to_numpy())))
    return figures


def correction_findings(stats: xr.Dataset) -> list[Finding]:
    """What the weights of Laplace's method show at once, with no summary."""
    figures = sampler_figures(stats)
    if not has_sound_weights(stats):
        return [PARETO_K(**figures)]
    return [FEW_CORRECTED(**figures)] if figures["ess"] < LEAST_ESS else []


def convergence_findings(
    summary: pd.DataFrame, stats: xr.Dataset, chains: int, draws: int
) -> list[Finding]:
    """Why the draws cannot be trusted. Empty if they can."""
    figures = sampler_figures(stats)
    if "pareto_k" in figures and ((found := correction_findings(stats)) or is_shuffled(stats)):
        return found
    least = max(summary["ess_bulk"].fillna(1).min(), 1)
    asked = draws * chains if "pareto_k" in figures else draws
    more = int(np.ceil(asked * max(2, 1.5 * LEAST_ESS / least) / 100)) * 100
    found = [ONE_CHAIN()] if chains == 1 else []
    r_hats = telling_r_hats(summary).sort_values(ascending=False)
    if len(rows := summary.loc[r_hats.index[r_hats > MOST_R_HAT]]):
        found.append(R_HAT(terms=quoted(rows["term"], 5), r_hat=rows["r_hat"].max(), draws=more))
    if len(rows := summary[~(summary["ess_bulk"] >= LEAST_ESS)].sort_values("ess_bulk")):
        found.append(LOW_ESS(terms=quoted(rows["term"], 5), ess=least, draws=more))
    if figures.get("divergences"):
        found.append(DIVERGENCES(count=figures["divergences"], total=chains * draws))
    if figures.get("bfmi", np.inf) < LEAST_BFMI:
        found.append(LOW_BFMI(bfmi=figures["bfmi"]))
    if figures.get("cut_short", 0) > 0.01 * chains * draws:
        found.append(LONGEST_PATH(count=figures["cut_short"]))
    return found


def telling_r_hats(summary: pd.DataFrame) -> pd.Series:
    """All R-hats but the few, of hundreds of animals' rows, that just pass the limit by chance."""
    r_hat, of_animal = summary["r_hat"], summary["id"].notna()
    high = of_animal & (r_hat > MOST_R_HAT)
    return r_hat[~high | (r_hat > 1.03)] if high.sum() <= 0.02 * of_animal.sum() else r_hat


def failed_correction(idata: xr.DataTree, draws: int) -> Finding | None:
    """Why Laplace's method must give way to NUTS, or None. Asking for few draws is no failure."""
    pareto_k, ess = sampler_figures(stats := idata["sample_stats"].to_dataset()).values()
    if has_sound_weights(stats) and ess >= min(LEAST_ESS, draws / 10):
        return None
    return LAPLACE_FAILED(pareto_k=pareto_k, ess=ess, draws=draws)
