"""ArviZ's diagnostics, and what they mean for the user."""

import numpy as np
import pandas as pd
import xarray as xr
from arviz_stats.base import array_stats

from bayes_issa.core.arrays import Floats
from bayes_issa.core.errors import quoted
from bayes_issa.fit.posterior.summaries import SUMMARISED
from bayes_issa.fit.samplers.draws import DIMS

# The limits of Vehtari et al. (2021) and, for BFMI, of Betancourt (2016).
MOST_R_HAT = 1.01
LEAST_ESS = 400
LEAST_BFMI = 0.3
MOST_PARETO_K = 0.7  # Vehtari et al. (2024)
_LONGEST_PATH = 2**10 - 1
_OWN_VARIABLES = {*DIMS, *SUMMARISED}


def mixing(draws: Floats, stats: xr.Dataset) -> dict[str, Floats]:
    """Bulk ESS and R-hat of ``draws[chain, draw, row]``. One chain has no R-hat."""
    if "pareto_k" in stats:  # ArviZ would take resampled draws for independent ones
        rows = draws.shape[2]
        return {"ess_bulk": np.full(rows, stats["ess"].item()), "r_hat": np.full(rows, np.nan)}
    axes = {"chain_axis": 0, "draw_axis": 1}
    ess = array_stats.ess(draws, method="bulk", **axes)
    r_hat = array_stats.rhat(draws, **axes) if len(draws) > 1 else np.full(draws.shape[2:], np.nan)
    return {"ess_bulk": ess, "r_hat": r_hat}


def added_rows(posterior: xr.Dataset, stats: xr.Dataset) -> list[pd.DataFrame]:
    """ESS and R-hat of the variables that a user has added to the PyMC model, as summary rows."""
    tables = []
    for name in sorted(map(str, posterior.data_vars.keys() - _OWN_VARIABLES)):
        draws = posterior[name].to_numpy().reshape(*posterior[name].shape[:2], -1)
        if (varies := np.ptp(draws, axis=(0, 1)) > 0).any():
            tables.append(pd.DataFrame(mixing(draws[..., varies], stats)).assign(term=name))
    return tables


def sampler_figures(stats: xr.Dataset) -> dict[str, float]:
    """Divergences, trees cut short and the least BFMI; or Pareto k and ESS of a correction."""
    if "pareto_k" in stats:
        return {name: stats[name].item() for name in ("pareto_k", "ess")}
    return {
        "divergences": int(stats["diverging"].sum()),
        "cut_short": int((stats["n_steps"] >= _LONGEST_PATH).sum()),
        "bfmi": float(np.min(array_stats.bfmi(stats["energy"].to_numpy()))),
    }


def convergence_problems(summary: pd.DataFrame, stats: xr.Dataset) -> list[str]:
    """Say why the draws cannot be trusted, and what to do. Empty if they can."""
    if "pareto_k" in stats:
        return _correction_problems(**sampler_figures(stats))
    figures, chains, draws = sampler_figures(stats), stats.sizes["chain"], stats.sizes["draw"]
    least = max(summary["ess_bulk"].fillna(1).min(), 1)
    more = int(np.ceil(draws * max(2, 1.5 * LEAST_ESS / least) / 100)) * 100
    problems = []
    if chains == 1:
        problems.append("One chain cannot show that sampling converged. Fit with chains=4.")
    r_hats = telling_r_hats(summary).sort_values(ascending=False)
    if len(rows := summary.loc[r_hats.index[r_hats > MOST_R_HAT]]):
        problems.append(
            f"The chains disagree about {quoted(rows['term'], 5)} (R-hat up to "
            f"{rows['r_hat'].max():.3f}, above {MOST_R_HAT}), so these estimates cannot be "
            f"trusted yet. Fit again with draws={more} and more tune; if that does not help, "
            "simplify the formula."
        )
    if len(rows := summary[~(summary["ess_bulk"] >= LEAST_ESS)].sort_values("ess_bulk")):
        problems.append(
            f"There are too few independent draws of {quoted(rows['term'], 5)} (bulk ESS down to "
            f"{least:.0f}, under {LEAST_ESS}), so their intervals cannot be trusted. Fit again "
            f"with draws={more}."
        )
    if figures["divergences"]:
        problems.append(
            f"{figures['divergences']} of {chains * draws:,} draws diverged: the sampler missed "
            "part of the posterior, so the estimates may be biased. Fit again with "
            "target_accept=0.99; if they remain, let fewer slopes vary, as in 'a + b + (a || id)'."
        )
    if figures["bfmi"] < LEAST_BFMI:
        problems.append(
            f"BFMI is {figures['bfmi']:.2f}, under {LEAST_BFMI}: the sampler explores the tails "
            "poorly, so the intervals cannot be trusted. Use more tune, or let fewer slopes vary."
        )
    if figures["cut_short"] > 0.01 * chains * draws:
        problems.append(
            f"{figures['cut_short']:,} draws reached the sampler's longest path, which makes it "
            "slow. Look for terms that are nearly collinear, and remove one."
        )
    return problems


def telling_r_hats(summary: pd.DataFrame) -> pd.Series:
    """All R-hats but the few, of hundreds of animals' rows, that just pass the limit by chance."""
    r_hat, of_animal = summary["r_hat"], summary["level"].isin(["animal", "group"])
    high = of_animal & (r_hat > MOST_R_HAT)
    return r_hat[~high | (r_hat > 1.03)] if high.sum() <= 0.02 * of_animal.sum() else r_hat


def failed_correction(idata: xr.DataTree, draws: int) -> str | None:
    """Why Laplace's method must give way to NUTS, or None. Asking for few draws is no failure."""
    pareto_k, ess = sampler_figures(idata["sample_stats"].to_dataset()).values()
    if pareto_k <= MOST_PARETO_K and ess >= min(LEAST_ESS, draws / 10):
        return None
    return (
        "Laplace's method cannot fit this model, so NUTS fits it instead, which takes longer. The "
        f"weights have a Pareto k of {pareto_k:.2f} and are worth {ess:.0f} of {draws:,} draws. "
        "Give method='nuts' to go straight there."
    )


def _correction_problems(pareto_k: float, ess: float) -> list[str]:
    if not pareto_k <= MOST_PARETO_K:
        return [
            f"Pareto k is {pareto_k:.2f}, above {MOST_PARETO_K}: the Gaussian approximation is too "
            "far off to be corrected, so this fit cannot be trusted. Use method='nuts'."
        ]
    if ess < LEAST_ESS:
        return [
            f"The corrected draws are worth only {ess:.0f} independent ones, under {LEAST_ESS}, so "
            "the intervals cannot be trusted. Use method='nuts', or more draws."
        ]
    return []
