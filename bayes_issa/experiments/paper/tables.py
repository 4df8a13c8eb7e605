"""The study's tables, with the paper's values beside ours."""

import math

import numpy as np
import pandas as pd

from bayes_issa.core.arrays import Floats
from bayes_issa.experiments.paper import published
from bayes_issa.experiments.paper.models import MODELS, RANKED, RSA
from bayes_issa.experiments.paper.outcome import Outcome
from bayes_issa.experiments.paper.stepping_stones import free_mean_length
from bayes_issa.space_use.products.divergence import g_kld, kld

RSA_RANK = (
    "The RSA is ranked by AIC as in the paper, but this comparison is not valid: its likelihood "
    "is of other data than that of the step models."
)
_MAPS = ("habitat", "steady", "transient")


def all_tables(found: Outcome) -> dict[str, pd.DataFrame]:
    """By file name."""
    ranking, divergences = table_1(found.estimates), table_s8(found)
    checks = [{k: v for k, v in found.truth[rho].items() if k not in _MAPS} for rho in found.rhos]
    return {
        "headline": headline(found, ranking, divergences),
        "table_1": ranking,
        "table_s8": divergences,
        "transfer": transfer(found),
        "step_lengths": observed_lengths(found),
        "walkers": pd.DataFrame(checks, pd.Index(found.rhos, name="rho")).reset_index(),
        "estimates": found.estimates,
    }


def headline(found: Outcome, ranking: pd.DataFrame, divergences: pd.DataFrame) -> pd.DataFrame:
    """A row for each rho."""
    steady = divergences[divergences["ud"] == "steady"].set_index(["model", "rho"]).sort_index()
    supported = ranking[ranking["model"].isin([RSA, *"dfhj"])]
    slopes = found.estimates[found.estimates["model"] == RSA].groupby("rho")["h_end"]
    columns = {
        "ud_slope": {rho: found.ud_line(rho)[0] for rho in found.rhos},
        "beta_rsa": slopes.median(),
        "kld_null": steady.loc["null", "kld"],
        "best_share_dfhj_or_rsa": supported.groupby("rho")["percent_best"].sum() / 100,
        "g_kld_d": steady.loc["d", "g_kld"],
    }
    return pd.DataFrame(columns).rename_axis("rho").reset_index()


def table_1(estimates: pd.DataFrame) -> pd.DataFrame:
    """How often each model has the lowest AIC: among all, and among the step models alone."""
    aic = estimates.pivot(index=["rho", "replicate"], columns="model", values="aic")[list(RANKED)]

    def percent_best(among: pd.DataFrame) -> pd.DataFrame:
        return 100 * among.eq(among.min(axis=1), axis=0).groupby("rho").mean()

    of_all, of_steps = percent_best(aic), percent_best(aic.drop(columns=RSA))
    return pd.DataFrame(
        {
            "model": model,
            "terms": " + ".join(MODELS.get(model, MODELS["a"])),
            "rho": rho,
            "percent_best": of_all.loc[rho, model],
            "paper_percent_best": published.PERCENT_BEST[model, rho],
            "percent_best_without_rsa": np.nan if model == RSA else of_steps.loc[rho, model],
            "note": RSA_RANK if model == RSA else "",
        }
        for model in RANKED
        for rho in of_all.index
    )


def table_s8(found: Outcome) -> pd.DataFrame:
    """Where the paper's text gives no G_KLD, it is worked out from its rounded KLDs."""
    rows = []
    for kind, paper in published.KLD.items():
        for model in ("null", *RANKED):
            for rho in found.rhos:
                truth = found.truth[rho][kind]
                use = np.full(truth.shape, 1 / truth.size)
                use = use if model == "null" else found.predicted[rho, rho][f"{kind}_{model}"]
                theirs = {"paper_kld": paper[model, rho]}
                worked_out = round(math.exp(-paper[model, rho] / paper["null", rho]), 2)
                theirs["paper_g_kld"] = published.G_KLD[kind].get((model, rho), worked_out)
                rows.append({"ud": kind, "model": model, "rho": rho} | _scores(truth, use) | theirs)
    return pd.DataFrame(rows)


def transfer(found: Outcome) -> pd.DataFrame:
    """The steady states of models that were fitted at one rho, on the landscape of another."""
    return pd.DataFrame(
        {"fitted_rho": fitted, "mapped_rho": mapped, "model": model}
        | _scores(found.truth[mapped]["steady"], maps[f"steady_{model}"])
        | {"paper_g_kld": published.TRANSFERRED_G_KLD.get((model, fitted), np.nan)}
        for (fitted, mapped), maps in found.predicted.items()
        if fitted != mapped
        for model in RANKED
    )


def observed_lengths(found: Outcome) -> pd.DataFrame:
    """The tentative gammas, and the lines of Figure 4."""
    rows = [(rho, g.shape, g.scale, g.mean) for rho, g in found.tentative.items()]
    table = pd.DataFrame(rows, columns=["rho", "shape", "scale", "observed_mean"])
    return table.assign(mean_without_selection=free_mean_length())


def _scores(truth: Floats, use: Floats) -> dict[str, float]:
    return {"kld": kld(truth, use), "g_kld": g_kld(truth, use)}
