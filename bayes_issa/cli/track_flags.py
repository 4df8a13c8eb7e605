"""Read tracks with the options of a command, which are all text."""

import re
from pathlib import Path
from typing import Any

from bayes_issa.core.errors import BayesIssaError
from bayes_issa.data.telemetry.reader import read_tracks
from bayes_issa.data.telemetry.tracks import Tracks


def hints_of(flags: dict[str, Any]) -> dict[str, Any]:
    """Take ``--id=False`` and ``--time="['date', 'clock']"`` as the reader's advice means them."""
    hints = dict(flags)
    if str(flags.get("id")).lower() == "false":
        hints["id"] = False
    if listed := re.fullmatch(r"\[\s*(['\"].*['\"])\s*\]", str(flags.get("time"))):
        hints["time"] = re.split(r"['\"]\s*,\s*['\"]", listed[1][1:-1])
    return hints


def read_named_tracks(paths: list[Path], hints: dict[str, Any]) -> Tracks:
    """Read the files, with any list in an error quoted so that a shell keeps it whole."""
    try:
        return read_tracks(paths if paths[1:] else paths[0], **hints)
    except BayesIssaError as error:
        raise BayesIssaError(re.sub(r"time=(\['.*?'\])", r'time="\1"', str(error))) from error
