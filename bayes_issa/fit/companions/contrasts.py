"""The draws behind any table of a fit, and differences between its rows."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from bayes_issa.core.errors import (
    BayesIssaError,
    quoted,
    require_choice,
    require_probability,
    suggestion,
)
from bayes_issa.fit.fit import Fit
from bayes_issa.fit.posterior.conditions import column_name
from bayes_issa.fit.posterior.posterior import Posterior
from bayes_issa.fit.posterior.summaries import DRAWS, FREEDOM

type Table = Callable[..., pd.DataFrame]

# All other columns say what a row is of.
_FIGURES = ("mean", "sd", "lower", "upper", "ess_bulk", "r_hat", "tentative", DRAWS, FREEDOM)
_NOTES = ("improper", "extrapolated")
_DIMS = ("chain", "draw", "row")
_OF_STATES = ("time_budget", "transitions", "bouts")


def draws_of(table: Table, /, *arguments: Any, **options: Any) -> xr.DataArray:
    """Return the draws behind each row of a fit's table, as for a second-stage model.

    Parameters
    ----------
    table
        ``fit.summary``, ``fit.log_rss``, ``fit.movement``, ``fit.time_budget``,
        ``fit.transitions`` or ``fit.bouts``, without brackets.
    *arguments, **options
        Its own.

    Returns
    -------
    xarray.DataArray
        By ``chain``, ``draw`` and ``row``, with the table's labels as coordinates. All calls on
        one fit have their draws in the same order. An improper draw is NaN. What is counted in
        sequences of states has up to 400 draws, numbered through all chains.

    Examples
    --------
    >>> slopes = draws_of(fit.log_rss, {"elev": 1600}, {"elev": 1500}, level="animal")
    >>> by_animal = slopes.swap_dims(row="id")
    """
    posterior, rows = _with_draws(table, arguments, options)
    chains = {name: posterior.draws[name].to_numpy() for name in _DIMS[:2]}
    if (count := len(rows[DRAWS].iloc[0])) != posterior.size:
        chains = {"chain": np.zeros(1, int), "draw": posterior.picks(count)}
    values = np.stack(list(rows[DRAWS]), axis=-1).reshape(*map(len, chains.values()), -1)
    labels = {}
    for name, column in rows.drop(columns=list(_FIGURES), errors="ignore").items():
        is_text = not pd.api.types.is_numeric_dtype(column)
        own = column.fillna("").to_numpy(str) if is_text else column.to_numpy()
        labels[f"{name}_at" if name in _DIMS else name] = "row", own
    return xr.DataArray(values, chains | labels, _DIMS, table.__name__)


def contrast(
    table: Table,
    /,
    *arguments: Any,
    by: str,
    reference: Any = None,
    ratio: bool = False,
    prob: float = 0.95,
    **options: Any,
) -> pd.DataFrame:
    """Return the differences between rows of a fit's table, taken draw by draw.

    Each row is set against the one that has the `reference` value of `by`, and is otherwise alike.

    Parameters
    ----------
    table, *arguments, **options
        As for `draws_of`.
    by
        A label of the table, such as ``"night"``, ``"sex"``, ``"id"``, ``"level"`` or ``"state"``.
        For `Fit.time_budget`, any other than the last three is also its own `by`.
    reference
        One of its values. By default, the first.
    ratio
        Give ratios: of the RSS itself for `Fit.log_rss`, and otherwise for the rows whose draws
        are all positive.
    prob
        The probability of the interval.

    Returns
    -------
    pandas.DataFrame
        The labels, with ``NAME_reference`` for those that differ; ``mean``, ``sd``, ``lower`` and
        ``upper``; and, for a posterior, ``prob_greater``: that the row exceeds its reference.

    Examples
    --------
    >>> by_night = contrast(fit.movement, at={"night": [0, 1]}, by="night", ratio=True)
    """
    require_probability("prob", prob)
    require_choice("ratio", ratio, (True, False))
    options |= (grouping := budget_grouping(table, by))
    posterior, rows = _with_draws(table, arguments, options)
    by = column_name(by) if grouping else by
    labels, pairs = _pairs(rows.drop(columns=[*_FIGURES, *_NOTES], errors="ignore"), by, reference)
    one, other = (rows.iloc[side].reset_index(drop=True) for side in pairs)
    if posterior.method == "two-stage" and (one["level"] != other["level"]).any():
        raise BayesIssaError(
            "A two-stage fit draws its levels apart, so they cannot be set against each other. "
            "Ask for one level, or fit by method='nuts'."
        )
    first, second = (np.stack(list(side[DRAWS]), axis=-1) for side in (one, other))
    divides = ratio and table.__name__ != "log_rss"
    with np.errstate(all="ignore"):
        gaps = pd.DataFrame(np.log(first / second) if divides else first - second)
        estimate = np.log(one["mean"] / other["mean"]) if divides else one["mean"] - other["mean"]
        scale = np.exp if ratio else np.positive
        lower, upper = gaps.quantile([(1 - prob) / 2, (1 + prob) / 2]).to_numpy()
        if posterior.is_classical and FREEDOM in rows:  # Wald's or Student's, as in the table
            reach = special.stdtrit(np.minimum(one[FREEDOM], other[FREEDOM]), (1 + prob) / 2)
            lower, upper = estimate - reach * gaps.std(), estimate + reach * gaps.std()
        # As in their tables, since a few draws would rule the mean of a bout or of a ratio.
        is_estimate = posterior.is_classical or table.__name__ in _OF_STATES
        mean = scale(estimate) if is_estimate else scale(gaps).mean()
        result = labels.assign(
            mean=mean, sd=scale(gaps).std(), lower=scale(lower), upper=scale(upper)
        )
    result = result if "sd" in rows else result.drop(columns="sd")
    if not posterior.is_classical:
        differ = gaps.abs().max() > 1e-12  # a parameter that `by` does not change has none
        result["prob_greater"] = ((gaps > 0).sum() / gaps.count()).where(differ)
    if "improper" in rows:
        result["improper"] = gaps.isna().sum()
    if "extrapolated" in rows:
        result["extrapolated"] = one["extrapolated"] | other["extrapolated"]
    if divides and (result := result[~((first <= 0) | (second <= 0)).any(axis=0)]).empty:
        raise BayesIssaError("A ratio needs positive values, and no row has. Leave out ratio=.")
    return result.reset_index(drop=True)


def budget_grouping(table: Table, by: str | None) -> dict[str, str]:
    """The option by which a time budget has the rows that are contrasted `by` something."""
    is_budget = getattr(table, "__name__", None) == "time_budget"
    return {"by": by} if is_budget and by and by not in ("level", "id", "state") else {}


def _with_draws(
    table: Table, arguments: tuple[Any, ...], options: dict[str, Any]
) -> tuple[Posterior, pd.DataFrame]:
    fit = getattr(table, "__self__", None)
    if isinstance(fit, Fit) and table.__name__ in ("summary", "log_rss", "movement", *_OF_STATES):
        keeping = replace(fit, posterior=replace(fit.posterior, keeps_draws=True))
        if DRAWS in (rows := getattr(keeping, table.__name__)(*arguments, **options)):
            return fit.posterior, rows
    raise BayesIssaError(
        "Give fit.summary, fit.log_rss, fit.movement or a table of states such as fit.time_budget "
        "without brackets, and then its arguments, as in (fit.movement, at={'night': [0, 1]})."
    )


def _pairs(labels: pd.DataFrame, by: str, reference: Any) -> tuple[pd.DataFrame, np.ndarray]:
    """The labels of each contrast, and its two rows as ``[side, contrast]``."""
    if by not in list(labels):
        raise BayesIssaError(
            f"by={by!r} is no label of this table. {suggestion(by, labels)} A condition becomes "
            "one if you give its values, as in {'night': [0, 1]}."
        )
    labels = labels.reset_index(drop=True).dropna(subset=by)
    if len(values := labels[by].unique().tolist()) < 2:
        raise BayesIssaError(
            f"by={by!r} needs two values or more, but the table has {quoted(values) or 'none'}. "
            "Give several, in the conditions or in level=."
        )
    # 1, 1.0 and "1" are one value, whether the label is a number or a name.
    spelt = {str(value).removesuffix(".0"): value for value in values}
    wanted = str(values[0] if reference is None else reference).removesuffix(".0")
    require_choice("reference", wanted, spelt)
    reference = spelt[wanted]
    base, rest = labels[labels[by] == reference], labels[labels[by] != reference]
    # What goes with `by`, as an animal's sex does, or what the reference lacks, is not matched.
    follows = labels.groupby(labels[by].to_numpy()).nunique(dropna=False).max() == 1
    is_free = (labels.nunique(dropna=False) > 1) & (follows | base.isna().all())
    keys = labels.columns[~is_free].tolist()
    sides = (side.assign(**{DRAWS: side.index}) for side in (rest, base))
    paired = pd.merge(*sides, on=keys, suffixes=("", "_reference"))
    if paired.empty or paired[DRAWS].duplicated().any():
        raise BayesIssaError(
            f"Rows do not pair off with those whose '{by}' is {reference!r} and that have the same "
            f"{quoted(keys)}. Give each value of '{by}' the same conditions, once. For a trait, "
            "use level='population'."
        )
    order = [name + end for name in labels for end in ("", "_reference") if name + end in paired]
    return paired[order], paired[[DRAWS, f"{DRAWS}_reference"]].to_numpy().T
