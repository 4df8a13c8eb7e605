"""The ``inspect`` command: what a file of tracks holds."""

import json
import re
from pathlib import Path
from typing import Any

from bayes_issa.core.errors import BayesIssaError
from bayes_issa.telemetry.durations import format_duration
from bayes_issa.telemetry.overview import fix_intervals
from bayes_issa.telemetry.projection import crs_label
from bayes_issa.telemetry.reader import read_tracks
from bayes_issa.telemetry.tracks import Tracks, count_animals


def inspect_tracks(paths: list[Path], hints: dict[str, Any], *, as_json: bool) -> None:
    """Print the counts and time span, and as text also each animal's schedule."""
    try:
        tracks = read_tracks(paths[0] if len(paths) == 1 else paths, **hints)
    except BayesIssaError as error:  # name the command's options, not Python's keywords
        keyword = rf"(?<!\S)({'|'.join(hints)})="
        message = re.sub(keyword, lambda found: f"--{found[1].replace('_', '-')}=", str(error))
        raise BayesIssaError(message) from error
    print(json.dumps(_counts(tracks), indent=2) if as_json else _text(tracks))


def _counts(tracks: Tracks) -> dict[str, Any]:
    fixes = tracks.to_frame()
    return {
        "animals": fixes["id"].nunique(),
        "fixes": len(fixes),
        "first": fixes["t_"].min().isoformat(),
        "last": fixes["t_"].max().isoformat(),
        "dropped": tracks.dropped.to_dict("records"),
    }


def _text(tracks: Tracks) -> str:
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
            f"\nRows left out: {dropped['count'].sum():,}",
            *([dropped.to_string(index=False)] if len(dropped) else []),
        ]
    )
