"""Posterior predictive checks of lengths, turns, displacement and habitat use."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from bayes_issa.checks.parts.fitted import fitted_problem, fitted_strata, layer_units, posterior_of
from bayes_issa.checks.parts.misfit import (
    BINS,
    FEWEST_DRAWS,
    Bins,
    Comparison,
    Gap,
    degree,
    judge,
    plain_number,
    with_verdict,
)
from bayes_issa.checks.parts.replicate_paths import Retracer, Stretch, retracing_obstacle
from bayes_issa.checks.parts.replicates import Replicates
from bayes_issa.core.arrays import Floats, quantiles
from bayes_issa.core.errors import BayesIssaError, quoted, require_count, require_probability
from bayes_issa.core.findings import Finding, FindingKind, sized, warn
from bayes_issa.core.room import require_room
from bayes_issa.core.seeds import resolve_seed, stream
from bayes_issa.data.covariates.base import Tag
from bayes_issa.data.covariates.kinds.layer import layer_values
from bayes_issa.data.covariates.step_table import StepTable
from bayes_issa.data.habitat.landscape import Landscape, require_landscape
from bayes_issa.data.habitat.units import with_unit
from bayes_issa.fit.fit import Fit
from bayes_issa.model.design.design import Design
from bayes_issa.model.design.durations import without_twins

_LONGEST_GAP = 10  # in steps. After a longer one, a walker begins anew where the animal was
_FEWEST_PAIRS = 20
_LEADING = ["check", "variable", "label", "left", "right", "lag"]
_BYTES_A_PATH = 5000

LENGTHS_MISFIT = FindingKind(
    "lengths-misfit",
    "caution",
    "checks",
    "The model is {degree}off in the lengths of steps: {gap}.",
    "Try {untried}.",
    when="The advice is the first that is untried of `log_sl_:night`, `log_sl_:log_sl_prev_` and "
    "another family as `step_length`. With states, it is one more state.",
)
TURNS_MISFIT = FindingKind(
    "turns-misfit",
    "caution",
    "checks",
    "The model is {degree}off in the sizes of turns: {gap}.",
    "Try {untried}.",
    when="Too many reversals often come from GPS error at rest. The advice is to let turns depend "
    "on lengths, by `cos_ta_:log_sl_`, or else one more state.",
)
SIDED_TURNS = FindingKind(
    "sided-turns",
    "caution",
    "checks",
    "The animals turn {side} more often than the model does.",
    "Try a term in ta_.",
)
PATHS_USE = FindingKind(
    "paths-use-misfit",
    "caution",
    "map",
    "Simulated paths, and so maps, are {degree}off in the use of '{variable}': of the real fixes, "
    "{gap}.",
    "Add what else draws animals to such ground, or fit each season on its own.",
)
DISPLACEMENT = FindingKind(
    "displacement-misfit",
    "caution",
    "map",
    "Simulated paths stray {degree}{side} than the animals did: after {lag} they are typically "
    "{predicted} m away, and the animals {observed} m.",
    "Allow for {lacking}.",
    when="At long lags, the cause is most often a range, or seasons in it; at short ones, bouts.",
)
SOME_UNWALKED = FindingKind(
    "some-paths-unchecked",
    "note",
    "checks",
    "The tracks of {animals} were not walked again, because a term has no estimate for them.",
    "To check all animals, use [fit]method='nuts'.",
    when="In a maximum-likelihood fit, as when a class was never available to an animal.",
)
PATHS_UNCHECKED = FindingKind(
    "paths-unchecked",
    "note",
    "checks",
    "Displacement and habitat use were not checked, because {reason}.",
    when="See [which fits can be checked](../how_to/checking.md#which-fits-can-be-checked).",
)


def predictive_check(
    fit: Fit,
    land: Landscape | None = None,
    *,
    draws: int = 100,
    stretches: int = 30,
    steps: int = 200,
    home_range: bool = True,
    prob: float = 0.95,
    seed: int | None = None,
) -> pd.DataFrame:
    """Compare the data with replicates from the posterior.

    Lengths and turns are replicated one step ahead, in every stratum. For displacement and
    habitat use, stretches of the tracks are walked again from their real starts.

    Parameters
    ----------
    fit
        Of any method, with its strata.
    land
        The layers to walk on. By default those of the strata, which a loaded fit does not have.
    draws
        The number of replicates.
    stretches, steps
        The most stretches to walk again, and the most steps in each.
    home_range
        Whether each animal's home range holds its walkers. If not, they follow the formula alone.
    prob, seed
        The probability of the replicates' band, and what makes them repeatable.

    Returns
    -------
    For each ``check`` and ``variable``, a row for each bin (``label``, or ``left`` to ``right``)
    with its share of steps, or for each ``lag`` with the median displacement in metres:
    ``observed``, and ``predicted`` (``lower`` to ``upper``). Then ``misfit``, ``p`` and
    ``flagged``. ``attrs`` has the ``findings``.

    Notes
    -----
    ``check`` is ``length``, ``turn``, ``displacement`` or ``habitat``. The band holds for one row
    at a time, so a right model leaves about one bin in twenty outside it. ``p`` cannot be under 1 /
    (`draws` + 1). A stretch ends at a gap of over 10 steps.

    Examples
    --------
    >>> findings = predictive_check(fit, land, seed=1).attrs["findings"]
    """
    posterior = posterior_of(fit, "predictive_check")
    strata, design = fitted_strata(posterior, "predictive_check"), posterior.design
    draws, seed = require_count("draws", draws, FEWEST_DRAWS), resolve_seed(seed)
    stretches, steps = require_count("stretches", stretches), require_count("steps", steps, 2)
    prob = require_probability("prob", prob)
    each = 8 * len(strata) + _BYTES_A_PATH * min(stretches, len(strata))
    require_room(lambda draws: (draws * each, 0), draws=(draws, FEWEST_DRAWS))
    layers = strata.landscape if land is None else require_landscape(land)

    problem = fitted_problem(posterior, strata)
    replicates = Replicates.of(posterior, problem, strata, draws, seed)
    comparisons = list(_one_step(strata, replicates))
    done = " and ".join(f"{comparison.rows['check'].iloc[0]}s" for comparison in comparisons)
    description = (
        f"The {done} of {len(replicates.used):,} steps were compared with {draws} replicates from "
        f"the posterior."
        if done
        else "Lengths and turns were not checked, because the table has no sl_ or ta_."
    )

    reason = retracing_obstacle(posterior) or (None if layers else "no landscape was given")
    units, lacking, is_held = posterior.units, None, False
    if reason is None and not units.estimated.any():
        reason = "no animal has an estimate of every term"
    if reason is None:
        retracer = Retracer(posterior, layers, steps, home_range=home_range)
        if chosen := _choose(retracer, stretches, steps, stream(seed, "stretches")):
            places, is_held = retracer.walk(chosen, draws, seed), bool(retracer.held)
            comparisons += _displacement(retracer, chosen, places)
            comparisons += _habitat_use(retracer, layers, chosen, places)
            description += (
                f" For displacement and habitat use, {len(chosen)} stretches of track, with "
                f"{sum(len(stretch.ticks) for stretch in chosen):,} fixes, were walked again as "
                f"often, from their real starts.{retracer.remarks()}"
            )
            if names := np.array(units.members)[~units.estimated].tolist():
                lacking = SOME_UNWALKED(animals=quoted(names, 5))
                description += f" {lacking}"
        else:
            reason = "no track has two steps close in time that start on the map"
    skipped = PATHS_UNCHECKED(reason=reason) if reason else None
    if skipped:
        description += f" {skipped}"
        if not comparisons:
            raise BayesIssaError(f"{description} Use habitat_calibration.")
        if land is not None:
            warn(skipped)

    table = judge(comparisons, prob)
    table = table.reindex(columns=_LEADING + [name for name in table if name not in _LEADING])
    seconds = None if design.interval is None else design.interval.total_seconds()
    table.attrs = {
        "interval_seconds": seconds,
        "seed": seed,
        "home_range": is_held,
        "units": layer_units(posterior.study, land),
        "caveat": (skipped or lacking or "") if design.kernel else "",
    }
    parts = (rows for _, rows in table.groupby(["check", "variable"], sort=False))
    findings = [_finding(rows, table.attrs, design) for rows in parts if rows["flagged"].any()]
    return with_verdict(table, description, findings)


def _one_step(strata: StepTable, replicates: Replicates) -> Iterator[Comparison]:
    for check, name in ("length", "sl_"), ("turn", "ta_"):
        if name in strata.steps and strata.steps[name].notna().any():
            values = strata.steps[name].to_numpy(float)
            bins = Bins.of(values[replicates.used])
            if check == "turn":
                values = np.angle(np.exp(1j * values))  # a table's may run from 0 to 2 pi
                bins = Bins(edges=np.linspace(-np.pi, np.pi, BINS + 1))
            shares = replicates.shares(bins.index(values), len(bins))
            yield Comparison.of_shares(bins, *shares, check=check, variable=name)


def _choose(retracer: Retracer, most: int, steps: int, rng: np.random.Generator) -> list[Stretch]:
    """The animals take turns, and each gives a stretch at random, in proportion to its fixes."""
    fixes = retracer.fixes
    run = (fixes["gap"].isna() | (fixes["gap"] > _LONGEST_GAP)).cumsum()
    elapsed = fixes["gap"].where(run == run.shift(), 0).groupby(run).cumsum()
    pieces = fixes.groupby([run, elapsed // (steps + 1)])
    table = pieces["id"].agg(["first", "size"])
    table = table.iloc[np.argsort(rng.exponential(size=len(table)) / table["size"].to_numpy())]
    turns = table.groupby("first").cumcount().sort_values(kind="stable")
    found = (Stretch.of(pieces.get_group(key)) for key in turns.index)
    return list(islice(filter(None, found), most))


def _displacement(
    retracer: Retracer, stretches: Sequence[Stretch], places: Sequence[Floats]
) -> list[Comparison]:
    """The median distance between fixes that are 1, 2, 4 and so on steps apart."""
    metres = np.hstack([retracer.metres(xy[..., 0], xy[..., 1]) for xy in places]).T.copy()
    longest = max(int(stretch.ticks[-1]) for stretch in stretches)
    ticks = np.concatenate([s.ticks + 2 * (longest + 1) * k for k, s in enumerate(stretches)])
    elapsed, medians = np.concatenate([stretch.elapsed for stretch in stretches]), {}
    for lag in (2**power for power in range(longest.bit_length())):
        first = np.flatnonzero(np.isin(ticks + lag, ticks))
        second = np.searchsorted(ticks, ticks[first] + lag)
        # A step may last a part of an interval more, which a walker's cannot.
        on_time = np.abs(elapsed[second] - elapsed[first] - lag) <= lag / 10
        if on_time.sum() >= _FEWEST_PAIRS:
            first, second = first[on_time], second[on_time]
            medians[lag] = quantiles(np.abs(metres[second] - metres[first]), [0.5])[0]
    if not medians:
        return []
    rows = pd.DataFrame({"check": "displacement", "variable": "displacement", "lag": list(medians)})
    values = np.column_stack(list(medians.values()))
    return [Comparison(rows, values[0], values[1:], are_distances=True)]


def _habitat_use(
    retracer: Retracer, land: Landscape, stretches: Sequence[Stretch], places: Sequence[Floats]
) -> Iterator[Comparison]:
    fixes = pd.concat([stretch.fixes.iloc[1:] for stretch in stretches], ignore_index=True)
    is_end = fixes["is_end"].to_numpy()  # a real start may lie on no data, and a walker never does
    x, y = np.moveaxis(np.hstack([xy[:, 1:] for xy in places])[:, is_end], -1, 0)
    if (fixes := fixes[is_end].reset_index(drop=True)).empty:
        return
    rows = np.tile(np.arange(len(fixes)), len(x))
    for name, layer in land.items():
        cells = layer.sample_steps(x.ravel(), y.ravel(), retracer.grid.crs, fixes, rows, "t_")
        values = layer_values(layer, cells)
        bins = Bins.of(values)
        shares = np.array([bins.shares(own) for own in bins.index(values).reshape(x.shape)])
        yield Comparison.of_shares(bins, shares[0], shares[1:], check="habitat", variable=name)


def _finding(rows: pd.DataFrame, attrs: Mapping[Hashable, Any], design: Design) -> Finding:
    """Word one misfit, with advice on terms that the model does not have yet."""
    (check, name), units = rows[["check", "variable"]].iloc[0], attrs["units"]

    def lengths_follow(tag: Tag) -> bool:
        return any({"length", tag} <= c.depends for c in without_twins(design)[0].columns)

    def untried(terms: dict[Tag, str], otherwise: str) -> str:
        lacking = (term for tag, term in terms.items() if not lengths_follow(tag))
        return next((f"{term} in the formula" for term in lacking), otherwise)

    if check == "length":
        terms: dict[Tag, str] = {"time": "log_sl_:night", "previous": "log_sl_:log_sl_prev_"}
        advice = untried(terms, "another family as step_length")
        advice = "one more state" if design.has_states else advice
        return Gap.of(rows).finding(LENGTHS_MISFIT, " m", untried=advice)
    if check == "turn":
        forwards = rows[["left", "right"]].abs().max(axis=1).round(9)
        folded = rows.groupby(forwards)[["observed", "predicted"]].sum()
        right = np.degrees(folded.index.to_numpy()).round()
        folded = folded.assign(label=None, left=np.r_[0, right[:-1]], right=right)
        sided = (rows["observed"] - rows["predicted"])[rows["left"] >= 0].sum()
        if abs(sided) > np.abs(folded["observed"] - folded["predicted"]).sum() / 2:
            return sized(SIDED_TURNS(side="left" if sided > 0 else "right"), abs(sided))
        advice = untried({"turn": "cos_ta_:log_sl_"}, "one more state")
        return Gap.of(folded).finding(TURNS_MISFIT, " degrees", untried=advice)
    if check == "habitat":
        return Gap.of(rows).finding(PATHS_USE, with_unit("", units.get(name)), variable=name)
    worst = rows.loc[np.log1p(rows["misfit"][rows["flagged"]]).abs().idxmax()]
    lacking = "bouts of rest and of travel, with log_sl_:log_sl_prev_ in the formula"
    if lengths_follow("previous"):
        lacking = "bouts that outlast the previous step, with two states"
    if design.has_states:
        lacking = "a further state, or a cause of switching such as the time of day"
    if worst["misfit"] < 0 and 2 * worst["lag"] >= rows["lag"].max():
        lacking = "a pull towards home, such as dist_centre_"
        if attrs["home_range"]:
            lacking = "stays in one part of a range, by a fit of each season"
        elif design.needing("id"):
            lacking = "a pull towards home of another shape, or to another centre"
    factor = np.exp(abs(np.log1p(worst["misfit"])))
    finding = DISPLACEMENT(
        degree=degree(factor),
        side="less" if worst["misfit"] > 0 else "more",
        lag=f"{worst['lag']:.0f} step{'s' * int(worst['lag'] > 1)}",
        predicted=plain_number(worst["predicted"]),
        observed=plain_number(worst["observed"]),
        lacking=lacking,
    )
    return sized(finding, 1 - 1 / factor)  # about the share in which two such spreads differ
