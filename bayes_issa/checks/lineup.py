"""Lineups (Fieberg et al. 2024): the real track, hidden among tracks that the model walked."""

import numpy as np
import pandas as pd

from bayes_issa.checks.parts.fitted import fitted_strata, posterior_of
from bayes_issa.checks.parts.misfit import Comparison, judge, plain_number, with_verdict
from bayes_issa.checks.parts.replicate_paths import (
    Retracer,
    Stretch,
    retracing_obstacle,
    walkable_strata,
)
from bayes_issa.core.arrays import Bools, Floats
from bayes_issa.core.errors import BayesIssaError, require_count, suggestion
from bayes_issa.core.findings import Finding, FindingKind
from bayes_issa.core.room import require_room
from bayes_issa.core.seeds import resolve_seed, stream
from bayes_issa.data.habitat.landscape import Landscape, require_landscape
from bayes_issa.fit.fit import Fit

_JUDGED_PATHS = 199  # those shown are too few for a small p
_FEWEST_FIXES = 10

STANDS_OUT = FindingKind(
    "track-stands-out",
    "caution",
    "checks",
    "The real track of '{animal}' stands out: its {feature} is {observed} m, against {lower} to "
    "{upper} m in simulated tracks.",
    when="Its spread, median step and longest step are compared. The eye sees more than these.",
)


def lineup(
    fit: Fit,
    land: Landscape | None = None,
    *,
    animal: str | None = None,
    panels: int = 20,
    fixes: int = 500,
    home_range: bool = True,
    seed: int | None = None,
) -> pd.DataFrame:
    """Hide an animal's track among simulated ones. If it stands out, the model lacks something.

    Each simulated track has its own posterior draw of that animal's coefficients, and the real
    one's start, times and gaps. It walks on, unseen, through the gaps.

    Parameters
    ----------
    fit
        Of any method, with its strata.
    land
        The layers to walk on. By default those of the strata, which a loaded fit does not have.
    animal
        Its id. By default, that with the most steps among those that have an estimate.
    panels
        The number of tracks, the real one included.
    fixes
        The most fixes in a track. Of a longer one, the part with the least missing time is taken.
    home_range
        Whether the animal's home range holds the walkers. If not, they follow the formula alone.
    seed
        Makes the tracks, and the real one's place, repeatable.

    Returns
    -------
    ``panel``, ``burst_``, ``t_``, ``x_`` and ``y_``. ``attrs`` has the answer, ``real_panel``,
    and the ``crs``, the ``animal`` and the ``findings``, which do not give the answer away.

    Examples
    --------
    >>> figure = plot.lineup(lineup(fit, land, seed=1))
    """
    posterior = posterior_of(fit, "lineup")
    strata, seed = fitted_strata(posterior, "lineup"), resolve_seed(seed)
    panels, fixes = require_count("panels", panels, 2), require_count("fixes", fixes, _FEWEST_FIXES)
    if reason := retracing_obstacle(posterior):
        raise BayesIssaError(
            f"This fit has no lineup, because {reason}. Use habitat_calibration or "
            "predictive_check, which work one step ahead."
        )
    if not (land := strata.landscape if land is None else require_landscape(land)):
        raise BayesIssaError(
            "A lineup needs a map to walk on, and this fit holds none. Give land=."
        )
    ids, walkable = strata.shared["id"], walkable_strata(posterior)
    candidates = ids[walkable] if walkable.any() else ids
    animal = str(candidates.value_counts().idxmax() if animal is None else animal)
    if animal not in strata.animals:
        raise BayesIssaError(
            f"animal='{animal}' is no animal of the fit. {suggestion(animal, strata.animals)}"
        )

    retracer = Retracer(posterior, land, fixes, animal, home_range=home_range)
    stretch = Stretch.of(_densest(retracer.fixes, fixes))
    if stretch is None or len(stretch.ticks) < _FEWEST_FIXES:
        raise BayesIssaError(
            f"'{animal}' has under {_FEWEST_FIXES} fixes on this map, too few for a lineup. "
            "Choose another animal."
        )
    each = 5000 + 240 * len(stretch.ticks)
    require_room(lambda panels: (panels * each, 0), panels=(panels, 2))
    (places,) = retracer.walk([stretch], max(panels - 1, _JUDGED_PATHS), seed)
    order = stream(seed, "panels").permutation(panels)
    gaps = np.diff(stretch.elapsed).round(3)
    is_joined = (gaps == 1) | stretch.fixes["is_end"].to_numpy()[1:]
    count, bursts = len(stretch.ticks), np.cumsum(np.r_[True, ~is_joined])
    table = pd.DataFrame({"burst_": bursts, "t_": stretch.fixes["t_"].array})
    table = table.iloc[np.tile(np.arange(count), panels)].reset_index(drop=True)
    table.insert(0, "panel", np.repeat(np.arange(1, panels + 1), count))
    table[["x_", "y_"]] = places[order].reshape(-1, 2)
    table.attrs = {
        "real_panel": int(order.argmin()) + 1,
        "animal": animal,
        "crs": retracer.grid.crs.to_string(),
        "seed": seed,
    }
    description = (
        f"{count} fixes of '{animal}' are hidden among {panels - 1} simulated tracks with the same "
        f"start, times and gaps. The real track's spread and steps were also compared with those "
        f"of {len(places) - 1} simulated ones.{retracer.remarks()}"
    )
    metres = retracer.metres(places[..., 0], places[..., 1])
    return with_verdict(table, description, _findings(animal, metres, is_joined & (gaps % 1 == 0)))


def _densest(fixes: pd.DataFrame, most: int) -> pd.DataFrame:
    """The successive fixes of one unit that take the least time."""
    runs = [run for _, run in fixes.groupby(fixes["gap"].isna().cumsum())]
    run = max(runs, key=len)
    if len(run) <= most:
        return run
    elapsed = run["gap"].fillna(0).cumsum().to_numpy()
    first = int(np.argmin(elapsed[most - 1 :] - elapsed[: 1 - most]))
    return run.iloc[first : first + most]


def _findings(animal: str, metres: Floats, is_step: Bools) -> list[Finding]:
    """What the eye would notice, from ``metres[1 + draw, fix]``."""
    features = {"spread about its centre": metres.std(axis=1)}
    if is_step.any():
        lengths = np.abs(np.diff(metres))[:, is_step]
        features["median step"] = np.median(lengths, axis=1)
        features["longest step"] = lengths.max(axis=1)
    values = np.column_stack(list(features.values()))
    rows = pd.DataFrame({"feature": list(features)})
    table = judge([Comparison(rows, values[0], values[1:], are_distances=True)], 0.95)
    flagged = table[table["flagged"]].set_index("feature")[["observed", "lower", "upper"]]
    return [
        STANDS_OUT(animal=animal, feature=feature, **row.map(plain_number).to_dict())
        for feature, row in flagged.iterrows()
    ]
