"""What ``run`` prints of its data, its fit and its files, in about one screen."""

from collections.abc import Collection, Sequence
from pathlib import Path

import pandas as pd

from bayes_issa.cli.messages import say, tell
from bayes_issa.cli.output.results import Result
from bayes_issa.core.errors import quoted
from bayes_issa.fit.posterior.posterior import Posterior
from bayes_issa.fit.posterior.whereabouts import Whereabouts
from bayes_issa.model.design.states import without_state
from bayes_issa.report.verdict import few_animals

_MOST_ROWS, _MOST_COLUMNS = 12, 5


def say_dropped(dropped: pd.DataFrame) -> None:
    """Count what was left out, by reason."""
    plurals = {"fix": "Fixes", "step": "Steps", "control": "Controls"}
    for unit, rows in dropped.groupby("unit", sort=False):
        counts = rows.groupby("reason", sort=False)["count"].sum()
        say(f"{plurals[unit]} left out: {'; '.join(f'{n:,} {why}' for why, n in counts.items())}")


def tell_coefficients(posterior: Posterior, summary: pd.DataFrame) -> None:
    """The population's, or the animals' own where those are too few to make one."""
    curves = {without_state(c.label): c.smooth for c in posterior.design.columns if c.smooth}
    rows, few = summary[~summary["term"].isin(curves)], few_animals(posterior)
    own, shared = (rows[rows["level"] == level] for level in ("animal", "population"))
    if few and len(own):
        rows = pd.concat([own, shared[~shared["term"].isin(own["term"])].assign(id="all")])
    else:
        whose = "all" if few else "population"
        rows = shared.assign(id=whose if posterior.animals[1:] else posterior.animals[0])
    if "state" in rows:
        rows = rows.assign(id=rows["id"] + ", state " + rows["state"].astype(str))
    spans = [f"{r.mean:.3g} ({r.lower:.3g} to {r.upper:.3g})" for r in rows.itertuples()]
    table = rows.assign(span=spans).pivot_table("span", "term", "id", "first", "", sort=False)
    if few:
        tell(few)
    if len(table):
        shown = table.iloc[:_MOST_ROWS, :_MOST_COLUMNS].rename_axis(index=None, columns=None)
        whole = "" if shown.shape == table.shape else f" ({Result.SUMMARY} has the rest)"
        print(f"Coefficients, with 95% intervals{whole}:\n{shown.to_string(line_width=200)}")
    if curves:
        smooths = quoted(without_state(str(smooth)) for smooth in curves.values())
        tell(f"The report draws {smooths}.")
    if posterior.field_note:
        tell(posterior.field_note)
    if posterior.adjustment:
        tell("The intervals allow for nearby steps being alike.")


def tell_files(
    out: Path,
    written: Collection[str],
    removed: Sequence[str],
    posterior: Posterior,
    *,
    coordinates: bool,
) -> None:
    """Name each file once. `coordinates` is whether the report was asked to show them."""
    names = [name for name in Result if name in written]
    telling = _with_positions(names, posterior, coordinates=coordinates)
    if plain := [name for name in names if name not in telling]:
        tell(f"Wrote {', '.join(plain)} in {out}")
    if telling:
        where = "Also wrote" if plain else f"In {out}, wrote"
        tell(f"{where} these, which hold positions, so share them with care: {', '.join(telling)}")
    if removed:
        tell(f"Removed, as results of an earlier run: {', '.join(removed)}")
    if left := [name for name in Result if name not in written and (out / name).exists()]:
        tell(f"Left alone, and not of this run: {', '.join(left)}")


def _with_positions(
    names: Collection[Result], posterior: Posterior, *, coordinates: bool
) -> list[Result]:
    study, terms = posterior.study, " ".join(posterior.design.labels)
    places = Whereabouts.of(study)
    # The coefficients of x2_ and its square give the middle of the tracks away.
    in_report = coordinates or bool(places.coordinates)
    in_summary = places.without_places(terms) != terms or bool(places.coordinates)
    holds = {
        Result.SUMMARY: in_summary,
        Result.CONTRASTS: in_summary,
        Result.EFFECTS: in_summary,
        Result.FIT: in_summary or not {"x1_", "x2_"}.isdisjoint(study.steps),
        Result.STATES: not {"x1_", "x2_"}.isdisjoint(study.steps),
        Result.CROSSINGS: True,
        Result.REPORT: in_report,
        Result.REPORT_PARTS: in_report,
    }
    return [name for name in names if holds.get(name, not name.endswith(".csv"))]
