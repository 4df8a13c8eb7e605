"""The ``inspect`` command: what a file of tracks holds, and what cleaning would remove."""

import json
import warnings
from pathlib import Path
from typing import Any

import pandas as pd

from bayes_issa.cli.messages import naming_flags
from bayes_issa.cli.track_flags import hints_of, read_named_tracks
from bayes_issa.core.errors import BayesIssaWarning, quoted
from bayes_issa.data.telemetry.cleaning import apply_rules, cleaning_rules
from bayes_issa.data.telemetry.overview import fix_intervals, suggested_interval, trial_rules
from bayes_issa.data.telemetry.tracks import Tracks, count_animals
from bayes_issa.geo.durations import format_duration
from bayes_issa.geo.projection import crs_label


def inspect_tracks(
    paths: list[Path], hints: dict[str, Any], rules: dict[str, Any] | None = None, *, as_json: bool
) -> None:
    """Print the counts, the time span, an interval, and the fixes that each rule would remove.

    `rules` are options of `Tracks.clean`, to try in place of the trial values.
    """
    given = {name: value for name, value in (rules or {}).items() if value is not None}
    with naming_flags([*hints, *given]):
        tracks = read_named_tracks(paths, hints_of(hints))
        trials = _trials(tracks, given, hints)
    print(json.dumps(_counts(tracks, trials), indent=2) if as_json else _text(tracks, trials))


def _trials(tracks: Tracks, given: dict[str, Any], hints: dict[str, Any]) -> list[dict[str, Any]]:
    """Try each rule alone."""
    fixes, trials = tracks.to_frame(), []
    for name, value in (trial_rules(tracks) | given).items():
        options = {name: value}
        if name == "deployments":
            options |= {key: hints.get(key) for key in ("tz", "date_order")}
        with warnings.catch_warnings():
            if name not in given:  # Nobody asked for this value.
                warnings.simplefilter("ignore", BayesIssaWarning)
            _, lost = apply_rules(fixes, cleaning_rules(fixes, **options))
        animals = dict(zip(lost["id"], lost["count"].tolist(), strict=True))
        trials.append(
            {"rule": name, "value": value, "fixes": sum(animals.values()), "animals": animals}
        )
    return trials


def _counts(tracks: Tracks, trials: list[dict[str, Any]]) -> dict[str, Any]:
    fixes, suggested = tracks.to_frame(), suggested_interval(tracks)
    return {
        "animals": fixes["id"].nunique(),
        "fixes": len(fixes),
        "first": fixes["t_"].min().isoformat(),
        "last": fixes["t_"].max().isoformat(),
        "dropped": tracks.dropped.to_dict("records"),
        "interval": suggested and format_duration(suggested[0]),
        "cleaning": trials,
    }


def _text(tracks: Tracks, trials: list[dict[str, Any]]) -> str:
    fixes, table = tracks.to_frame(), fix_intervals(tracks)
    for name in ("first", "last"):
        table[name] = table[name].dt.strftime("%Y-%m-%d %H:%M")
    for name in ("q25", "median", "q75"):
        table[name] = table[name].dt.round("s").map(format_duration, "ignore").fillna("-")
    dropped = tracks.dropped.drop(columns="unit")
    return "\n".join(
        [
            f"{len(fixes):,} fixes of {count_animals(fixes)}, from {table['first'].min()} to "
            f"{table['last'].max()} UTC. Steps would be measured in {crs_label(tracks.crs)}.",
            "\nBy animal, with the quartiles of the time between fixes:",
            table.to_string(index=False),
            f"\n{_interval_text(tracks)}",
            f"\nRows left out: {dropped['count'].sum():,}",
            *([dropped.to_string(index=False)] if len(dropped) else []),
            "\nFixes that each rule of [tracks.clean] would remove, alone. Choose limits that suit "
            "your species:",
            *map(_trial_text, trials),
        ]
    )


def _interval_text(tracks: Tracks) -> str:
    if (suggested := suggested_interval(tracks)) is None:
        return "No animal has two fixes, so there can be no steps."
    interval, unsuited = suggested
    others = f" It does not suit the usual schedule of {quoted(unsuited)}." if unsuited else ""
    return f"Suggested interval: {format_duration(interval)}.{others}"


def _trial_text(trial: dict[str, Any]) -> str:
    value = trial["value"]
    setting = f"{trial['rule']} = " + (f'"{value}"' if isinstance(value, str) else f"{value:g}")
    counts = pd.Series(trial["animals"], dtype=int).sort_values(ascending=False, kind="stable")
    most = ", ".join(f"{animal}: {count:,}" for animal, count in counts[:4].items())
    animals = f"  ({most}{', ...' if len(counts) > 4 else ''})" if most else ""
    return f"  {setting:<28}{trial['fixes']:>9,}{animals}"
