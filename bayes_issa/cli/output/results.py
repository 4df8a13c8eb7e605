"""The files that ``run`` writes, and whether a command may write at all."""

import os
import secrets
from collections.abc import Iterable
from pathlib import Path

from bayes_issa.core.errors import BayesIssaError
from bayes_issa.core.folder import worded

FIT_NAMES = ("summary.csv", "movement.csv", "fit.nc")
REPORT_NAMES = ("report.html", "report_parts.json")
RESULT_NAMES = (
    *FIT_NAMES,
    "ud.tif",
    *REPORT_NAMES,
    "step_lengths.csv",
    "rsa.csv",
    "ud_deciles.tif",
    "ud_isopleths.csv",
    "ud_isopleths.gpkg",
    "ud_shares.csv",
    "ud_scenario.tif",
    "ud_change.tif",
    "ud.nc",
    "ud_scenario.nc",
)


def require_writable(targets: Iterable[Path], inputs: Iterable[Path]) -> None:
    """Find out before the work that its results can be saved. Nothing is left behind."""
    read = {path.resolve() for path in inputs}
    for target in targets:
        if target.resolve() in read:
            raise BayesIssaError(f"Writing '{target}' would replace an input. Give another --out.")
        if os.path.isdir(target):
            raise BayesIssaError(f"'{target}' is a folder, but must be a file. Give another --out.")
        nearest = next(filter(os.path.exists, target.absolute().parents), target.parent)
        with worded(target.parent):
            # On Windows, tempfile takes a refusal for a name in use, and tries others without end.
            (probe := nearest / f".probe-{secrets.token_hex(4)}").mkdir()
            probe.rmdir()


def require_new(target: Path) -> None:
    """Refuse to replace a file that is there to be edited."""
    if os.path.lexists(target):
        raise BayesIssaError(
            f"'{target}' exists already. Remove it, or give --out another file name."
        )
