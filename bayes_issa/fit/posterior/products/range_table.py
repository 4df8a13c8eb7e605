"""Map each animal, judge its track, and gather the table of home ranges."""

import math
import tempfile
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_issa.core.errors import BayesIssaError, quoted, suggestion
from bayes_issa.core.findings import Finding, FindingKind, passed_on, sized, under, warn
from bayes_issa.core.parallel import map_large
from bayes_issa.core.progress import progress_bar
from bayes_issa.data.habitat.landscape import Landscape, require_landscape
from bayes_issa.fit.posterior.posterior import Posterior
from bayes_issa.fit.posterior.products.home_ranges import (
    AREAS,
    CUT_OFF,
    IN_MEANS,
    NO_RANGE,
    RESIDENT,
    SHIFTING,
    SHORT,
    HomeRanges,
    animal_groups,
    median_and_limits,
)
from bayes_issa.fit.posterior.products.options import RangeOptions
from bayes_issa.fit.posterior.products.range_maps import (
    RangeMap,
    drift_and_growth,
    map_range,
    track_places,
)
from bayes_issa.fit.posterior.products.range_overlap import Overlaps
from bayes_issa.fit.posterior.ranges.learning import has_places, study_ranges
from bayes_issa.fit.posterior.study import Study
from bayes_issa.fit.posterior.summaries import require_kernel
from bayes_issa.space_use.maps.findings import PILED_ON_EDGE
from bayes_issa.space_use.products.isopleths import require_levels

_LEAST_HELD = 0.5
_LEAST_CROSSINGS = 10
_MOST_DRIFT, _MOST_GROWTH = 0.5, 2.5
_MOST_LOST = 0.1

NOT_IN_MEANS = FindingKind(
    "ranges-left-out",
    "caution",
    "map",
    "Mean areas leave out {count} of {total} animals: {who}.",
    "Fit each season of a migrant on its own. If a range is cut off, give larger layers.",
    when="Their status in the table of home ranges is not `resident` or `short`.",
)
NO_GROUP = FindingKind(
    "ranges-without-group",
    "note",
    "map",
    "{who} have no group, and so count only in the mean area of all.",
    when="The column or mapping of `by=` has no value for them.",
)
_OWN_KEYS = ("resolution", "draws", "prob", "walker_steps")
RANGE_MAP = FindingKind(
    "range-map",
    "caution",
    "map",
    "In the ranges of {who}: {sentence}",
    when="It passes on a warning of those animals' maps, with the figures of the first.",
)


def home_ranges(posterior: Posterior, land: Landscape, options: RangeOptions) -> HomeRanges:
    """See `Fit.home_ranges`."""
    study, land = posterior.study, require_landscape(land)
    levels, traits, groups = plan_ranges(study, options)
    learnt, rows, maps = study_ranges(posterior, land), [], {}
    if learnt and any(learnt[animal].held >= _LEAST_HELD for animal in traits.index):
        learnt.pooled()

    def mapped(animal: str) -> tuple[dict[str, Any], RangeMap | None]:
        facts = _track_facts(posterior, animal)
        own = learnt[animal] if learnt and facts["steps"] else None
        facts |= {name: getattr(own, name, math.nan) for name in ("crossings", "held")}
        if not facts["held"] >= _LEAST_HELD:
            return facts, None
        found, cells = map_range(posterior, land, animal, facts["crossings"], levels, options)
        if options.overlap and not found.is_cut:
            overlaps.add(animal, found.grid, cells)
        return facts, found

    with (
        tempfile.TemporaryDirectory(prefix="bayes-issa-") as folder,
        progress_bar("Home ranges", len(traits), show=options.progress) as report,
        closing(map_large(mapped, traits.index)) as results,  # its threads write to the folder
    ):
        overlaps = Overlaps(Path(folder), levels, options.prob)
        for done, (facts, own) in enumerate(results, 1):
            animal, areas = traits.index[done - 1], np.full((3, len(levels)), np.nan)
            if own:
                maps[animal], areas = own, median_and_limits(own.areas, options.prob)
            status = _status(facts, own, _lost_share(study, animal))
            rows += [
                {"id": animal, "level": level, **dict(zip(AREAS, found, strict=True))}
                | {"status": status, **facts}
                for level, found in zip(levels, areas.T, strict=True)
            ]
            report(done)
        table, overlap = pd.DataFrame(rows), overlaps.table()
    if groups is not None:
        table.insert(1, "group", table["id"].map(groups))
    findings = _findings(table.drop_duplicates("id"), maps)
    for finding in findings:
        warn(finding)
    seed = posterior.seed if options.seed is None else options.seed
    return HomeRanges(table, overlap, findings, maps, traits, options.prob, seed)


def plan_ranges(
    study: Study, options: RangeOptions
) -> tuple[list[float], pd.DataFrame, pd.Series | None]:
    """Check all that needs no draws. Give the levels, and the chosen animals' traits and groups."""
    if study.withheld:
        raise BayesIssaError(
            "Home ranges need the fixes, but this fit was saved without them. Use one that was "
            "saved with strata=True."
        )
    if not has_places(study):
        raise BayesIssaError(
            "Home ranges need to know where the steps were and where their controls ended, but "
            "the table has no x1_, y1_, x2_ and y2_, or no CRS. Give those and crs= to "
            "read_strata, or fit from tracks."
        )
    require_kernel(study, "home range")
    asked = study.animals if options.animals is None else options.animals
    animals = list(dict.fromkeys(map(str, np.atleast_1d(np.array(asked, object)))))
    for name in (name for name in animals or [""] if name not in study.animals):
        raise BayesIssaError(
            f"animals= has '{name}', which is no animal of the fit. "
            + suggestion(name, study.animals)
        )
    traits = pd.DataFrame(dict(study.traits), index=study.animals)
    if study.strata is not None:
        shared = study.strata.shared
        own = shared[[n for n in shared if not n.endswith("_")]].groupby("id", observed=True)
        constant = own.first().loc[:, (own.nunique() <= 1).all()]
        traits = traits.join(constant.drop(columns=list(traits), errors="ignore"))
    traits, levels = traits.loc[animals], list(dict.fromkeys(require_levels(options.levels)))
    return levels, traits, None if options.by is None else animal_groups(traits, options.by)


def _track_facts(posterior: Posterior, animal: str) -> dict[str, Any]:
    steps = posterior.study.steps
    steps, places = track_places(posterior, steps[steps["id"] == animal])
    span = steps["t1_"].max() - steps["t1_"].min() if "t1_" in steps else pd.NaT
    drift, growth = drift_and_growth(places)
    days = span / pd.Timedelta(days=1)
    return {"steps": len(steps), "days": days, "drift": drift, "growth": growth}


def _lost_share(study: Study, animal: str) -> float:
    """That of its steps which left the layers."""
    rows = study.dropped
    off = (
        (rows["id"] == animal) & (rows["unit"] == "step") & rows["reason"].str.contains("off layer")
    )
    lost = int(rows["count"][off].sum())
    return lost / (lost + int((study.steps["id"] == animal).sum()))


def _status(facts: dict[str, Any], found: RangeMap | None, lost: float) -> str:
    if found is None:
        return NO_RANGE
    if facts["drift"] > _MOST_DRIFT or facts["growth"] > _MOST_GROWTH:
        return SHIFTING
    if found.is_cut or lost > _MOST_LOST:
        return CUT_OFF
    return RESIDENT if facts["crossings"] >= _LEAST_CROSSINGS else SHORT


def _findings(animals: pd.DataFrame, maps: dict[str, RangeMap]) -> tuple[Finding, ...]:
    found = []
    if len(animals) > 1 and len(out := animals[~animals["status"].isin(IN_MEANS)]):
        who = "; ".join(
            f"{quoted(ids, 5)} ({status})" for status, ids in out.groupby("status")["id"]
        )
        finding = NOT_IN_MEANS(count=len(out), total=len(animals), who=who)
        found.append(sized(finding, len(out) / len(animals)))
    if "group" in animals and animals["group"].isna().any():
        found.append(NO_GROUP(who=quoted(animals["id"][animals["group"].isna()])))
    by_code: dict[str, dict[str, Finding]] = {}
    for animal, own in maps.items():
        for finding in own.findings:
            if finding.severity != "note" and finding.code != PILED_ON_EDGE.code:
                by_code.setdefault(finding.code, {})[animal] = finding
    for alike in by_code.values():
        first = next(iter(alike.values()))
        ours = RANGE_MAP(who=quoted(alike, 5), sentence=first)
        kind = {"code": ours.code, "severity": ours.severity, "affects": ours.affects}
        passed = passed_on(first, ours.removesuffix(first), **kind, values=ours.values)
        found.append(under(passed, "home_ranges", _OWN_KEYS))
    return tuple(found)
