"""Leave out the layers that would cost most of the steps, or whose effect cannot be estimated."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from bayes_issa.cli.commands.init.classes import choose_classes
from bayes_issa.cli.commands.init.draft import Draft, usable
from bayes_issa.cli.commands.init.rasters import at_ends
from bayes_issa.core.arrays import Floats
from bayes_issa.data.covariates.step_table import StepTable
from bayes_issa.data.habitat.landscape import Landscape
from bayes_issa.data.strata.controls import make_strata, off_raster_error
from bayes_issa.data.telemetry.steps import Steps

_CONTROLS = 5
_LEAST_COVER = 0.5
_LOSS_TO_NOTE = 0.01
# Shares of a layer's variance within strata that earlier layers explain.
_OVERLAP_TO_NOTE, _OVERLAP_TO_REFUSE = 0.5, 0.99


def screen_cover(drafts: Sequence[Draft], steps: Steps) -> None:
    """A step needs data in every layer, so one small raster would discard the rest of a study."""
    layers = usable(drafts)
    known = {draft: ~np.isnan(at_ends(layer, steps)) for draft, layer in layers.items()}
    left, most = np.array(True), max((mask.sum() for mask in known.values()), default=0)
    for draft in sorted(known, key=lambda draft: -known[draft].sum()):
        share = known[draft].mean()
        if not share:
            error = off_raster_error(draft.name, layers[draft], steps.table, steps.crs)
            draft.refusal = str(error)
        elif (together := left & known[draft]).sum() < _LEAST_COVER * most:
            draft.refusal = (
                f"With it, only {together.mean():.0%} of the steps would end on data in every "
                "layer. Use a raster that covers the tracks."
            )
        else:
            left = together
            if share < 1 - _LOSS_TO_NOTE:
                draft.notes.append(f"{1 - share:.0%} of the steps end off its data, and are lost.")


def screen_terms(drafts: Sequence[Draft], steps: Steps, seed: int) -> None:
    """Choose classes, and keep each layer that adds something to those before it."""
    if not (layers := usable(drafts)):
        return
    land = Landscape({draft.name: layer for draft, layer in layers.items()})
    strata = make_strata(steps, land, controls=_CONTROLS, seed=seed).table
    earlier: dict[str, Floats] = {}
    for draft in layers:
        values = strata.steps[draft.name].to_numpy()
        columns = values[:, None]
        if draft.codes:
            choose_classes(draft, values[strata.first_rows])
            columns = np.column_stack([np.isin(values, c) for c in draft.keys["classes"].values()])
        own = linalg.orth(_within_strata(columns.astype(float), strata), rcond=1e-9)
        if not own.size:
            draft.refusal = (
                "It is the same for each step and its controls, so its effect cannot be "
                "estimated: it is constant here, or its cells are much longer than the steps."
            )
            continue
        if (
            earlier
            and (overlap := _overlap(own, np.hstack([*earlier.values()]))) > _OVERLAP_TO_NOTE
        ):
            nearest = max(earlier, key=lambda name: _overlap(own, earlier[name]))
            shared = (
                f"Earlier layers, chiefly '{nearest}', explain {overlap:.0%} of its variance "
                f"within strata{', for some split of its classes' if draft.codes else ''}"
            )
            if overlap > _OVERLAP_TO_REFUSE:
                draft.refusal = f"{shared}, so their effects cannot be told apart."
                continue
            draft.notes.append(f"{shared}, which widens the intervals of both.")
        earlier[draft.name] = own


def _within_strata(columns: Floats, strata: StepTable) -> Floats:
    """Departures from each stratum's mean, which alone enter the likelihood. Exactly 0 if none."""
    first, sizes = strata.first_rows, strata.sizes
    differences = columns - np.repeat(columns[first], sizes, axis=0)
    means = np.add.reduceat(differences, first) / sizes[:, None]
    return differences - np.repeat(means, sizes, axis=0)


def _overlap(own: Floats, others: Floats) -> float:
    """The greatest squared correlation between combinations of two sets of columns."""
    cross = others.T @ own
    explained = cross.T @ np.linalg.solve(others.T @ others, cross)
    return float(np.linalg.eigvalsh(explained)[-1])
