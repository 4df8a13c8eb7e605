"""From a computed map to the Dataset that says what it is, and what to doubt."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from bayes_issa.core.arrays import Floats
from bayes_issa.core.errors import warn
from bayes_issa.space_use.maps import doubts as trust
from bayes_issa.space_use.maps.dataset import describe_frame, map_dataset
from bayes_issa.space_use.maps.noise import Noise
from bayes_issa.space_use.maps.options import MASTER_EQUATION, SIMULATOR
from bayes_issa.space_use.maps.plan import Plan
from bayes_issa.space_use.maps.solutions import Size
from bayes_issa.space_use.master_equation.solver import Notes
from bayes_issa.space_use.scene.frame import Frame, warn_if_distorted
from bayes_issa.space_use.walkers.visits import Simulated, walker_warnings


@dataclass(eq=False)
class Findings:
    """A map's parts, as they are gathered. `within` is its share of use in the study area."""

    bands: dict[str, Floats]
    sentences: list[str]
    doubts: list[str] = field(default_factory=list)
    attrs: dict[str, Any] = field(default_factory=dict)
    within: float = 1.0


def use_moved_by(errors: Floats) -> float:
    """The share of use that normal errors with these sds are expected to move."""
    return float(np.nansum(errors)) / math.sqrt(2 * math.pi)


def solver_findings(found: Findings, plan: Plan, notes: Sequence[Notes], side: float) -> None:
    """Add what the master equation tells. `side` is that of the cells it was solved on."""
    found.attrs |= {"engine": MASTER_EQUATION, "solver_error": max(n.error for n in notes)}
    found.doubts += trust.solver_doubts(notes, side, plan.options.steps)
    found.attrs["mean_step_length"] = float(np.median([note.mean_length for note in notes]))
    if times := [note.relaxation for note in notes if not math.isnan(note.relaxation)]:
        found.attrs["relaxation_steps"] = steps = float(np.median(times))
        found.doubts += trust.settling_doubts(steps, plan.design.interval, plan.tracked.duration)


def walker_findings(
    found: Findings,
    size: Size,
    notes: Sequence[Simulated],
    variance: Floats,
    noise: Noise | None = None,
) -> None:
    """Add what the simulator tells. `variance` is that of the mean."""
    found.bands["noise"] = np.sqrt(variance)
    error = use_moved_by(found.bands["noise"])
    found.attrs |= {"engine": SIMULATOR, "walker_steps": size.effort, "simulator_error": error}
    each = " for each animal of a draw" if noise else ""
    found.sentences.append(
        f"They took {size.effort:,} steps{each}, and their noise moves about {error:.1%} of the "
        "mean's use."
    )
    if noise:
        found.attrs |= {"noise_share": noise.raw, "noise_left": noise.left}
    if noise and not noise.swamps:
        found.sentences.append(
            f"It was {noise.raw:.0%} of the variance between draws, and is taken out of sd, "
            "lower, upper and the draws."
        )
    found.doubts += trust.noise_doubts(error, noise, size.effort)
    found.doubts += walker_warnings(notes)
    found.attrs["mean_step_length"] = float(np.median([note.mean_length for note in notes]))


def finished_map(plan: Plan, frame: Frame, subject: str, found: Findings) -> xr.Dataset:
    """Warn of every doubt, and label the map."""
    options, attrs = plan.options, found.attrs
    step_cells = attrs["mean_step_length"] / frame.resolution
    edge = trust.edge_doubts(found.bands["mean"], step_cells, steady=options.steps is None)
    doubts = list(dict.fromkeys([*plan.doubts, *found.doubts, *edge]))
    warn_if_distorted(frame.points)
    for doubt in doubts:
        warn(doubt)
    sentences = [
        plan.headline(subject),
        f"The map covers {plan.area}, in {describe_frame(frame)}.",
        *plan.sentences(),
    ]
    attrs = {"kind": options.kind, **({"steps": options.steps} if options.steps else {}), **attrs}
    if plan.inside is not None:
        attrs["study_area_share"] = found.within
        sentences.append(
            f"The walk is free to leave the study area, which holds {found.within:.1%} of its use "
            "on this map. Shares are of that part."
        )
    return map_dataset(found.bands, frame, [*sentences, *found.sentences, *doubts], attrs)
