"""ArviZ's diagnostics, and what they mean for the user."""

import numpy as np
import pandas as pd
import xarray as xr
from arviz_stats.base import array_stats

from bayes_issa.core.arrays import Floats
from bayes_issa.core.errors import quoted

# The limits of Vehtari et al. (2021) and, for BFMI, of Betancourt (2016).
MOST_R_HAT = 1.01
LEAST_ESS = 400
LEAST_BFMI = 0.3


def mixing(draws: Floats) -> dict[str, Floats]:
    """Bulk ESS and R-hat of ``draws[chain, draw, ...]``. One chain has no R-hat."""
    axes = {"chain_axis": 0, "draw_axis": 1}
    ess = array_stats.ess(draws, method="bulk", **axes)
    r_hat = array_stats.rhat(draws, **axes) if len(draws) > 1 else np.full(draws.shape[2:], np.nan)
    return {"ess_bulk": ess, "r_hat": r_hat}


def sampler_figures(stats: xr.Dataset) -> dict[str, float]:
    """Divergences, trees cut short, and the least BFMI of any chain."""
    return {
        "divergences": int(stats["diverging"].sum()),
        "cut_short": int(stats["maxdepth_reached"].sum()),
        "bfmi": float(np.min(array_stats.bfmi(stats["energy"].to_numpy()))),
    }


def convergence_problems(summary: pd.DataFrame, stats: xr.Dataset) -> list[str]:
    """Say why the draws cannot be trusted, and what to do. Empty if they can."""
    figures, chains, draws = sampler_figures(stats), stats.sizes["chain"], stats.sizes["draw"]
    problems = []
    if chains == 1:
        problems.append("One chain cannot show that sampling converged. Fit with chains=4.")
    if len(rows := summary[summary["r_hat"] > MOST_R_HAT].sort_values("r_hat", ascending=False)):
        problems.append(
            f"The chains disagree about {quoted(rows['term'], 5)} (R-hat up to "
            f"{rows['r_hat'].max():.3f}, above {MOST_R_HAT}), so these estimates cannot be "
            f"trusted yet. Fit again with draws={2 * draws} and more tune; if that does not help, "
            "simplify the formula."
        )
    if len(rows := summary[~(summary["ess_bulk"] >= LEAST_ESS)].sort_values("ess_bulk")):
        least = max(rows["ess_bulk"].fillna(1).min(), 1)
        problems.append(
            f"There are too few independent draws of {quoted(rows['term'], 5)} (bulk ESS down to "
            f"{least:.0f}, under {LEAST_ESS}), so their intervals cannot be trusted. Fit again "
            f"with draws={int(np.ceil(draws * 1.5 * LEAST_ESS / least / 100)) * 100}."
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
