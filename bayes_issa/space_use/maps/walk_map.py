"""The map of one walk with known coefficients."""

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from bayes_issa.core.arrays import Floats
from bayes_issa.core.errors import BayesIssaError
from bayes_issa.core.seeds import resolve_seed, stream
from bayes_issa.data.habitat.landscape import Landscape
from bayes_issa.model.design.design import Design
from bayes_issa.space_use.maps.class_use import ClassTally
from bayes_issa.space_use.maps.description import (
    Findings,
    finished_map,
    solver_findings,
    walker_findings,
)
from bayes_issa.space_use.maps.equation_engine import cell_start
from bayes_issa.space_use.maps.options import SIMULATOR, MapOptions
from bayes_issa.space_use.maps.plan import Ground, Plan
from bayes_issa.space_use.maps.planning import make_plan
from bayes_issa.space_use.maps.single import single_transient, single_ud
from bayes_issa.space_use.maps.solutions import Animal, Size
from bayes_issa.space_use.maps.starts import Start
from bayes_issa.space_use.maps.walker_engine import WalkerEngine, single_walker_steps
from bayes_issa.space_use.master_equation.redistribution import Predictor
from bayes_issa.space_use.master_equation.solver import distinct_moments

_SUBJECT = "an animal with these coefficients"
_IMPROPER = (
    "The movement kernel is improper: at some time or covariate value on the map, its step "
    "lengths have no distribution. Reduce the coefficients of the terms with length."
)


def walk_ud(
    design: Design, beta: Floats, land: Landscape, options: MapOptions, seed: int | None
) -> xr.Dataset:
    """See `Process.ud`."""
    plan = make_plan(design, land, options)
    plan.require_values({})
    ground, seed = plan.ground(plan.whose({})), resolve_seed(seed)
    engine, why = plan.engine(ground.sites)
    start = plan.start(plan.frame, ground.sites)
    found = Findings({}, [why], list(start.doubts) if start else [])
    # Threaded sums round differently, and the map must not depend on the machine's cores.
    with threadpool_limits(limits=1, user_api="blas"):
        if engine == SIMULATOR:
            return _simulated(plan, ground, beta, start, found, seed)
        return _solved(plan, ground, beta, start, found)


def _solved(
    plan: Plan, ground: Ground, beta: Floats, start: Start | None, found: Findings
) -> xr.Dataset:
    frame, options, cycle = plan.frame, plan.options, plan.schedule.moments
    predictor = Predictor(plan.design, ground.sites)
    motions = predictor.motions(beta, distinct_moments(cycle)[0])
    if motions is None:
        raise BayesIssaError(_IMPROPER)
    walk = predictor, frame, beta, cycle, motions
    if start is None or options.steps is None:
        use, notes, side = single_ud(*walk)
    else:
        position, use, notes, side = single_transient(
            *walk, cell_start(start, frame), options.steps, options.heading
        )
        if not options.cumulative:
            use, cycle = position, (cycle[(options.steps - 1) % len(cycle)],)
    if side != frame.resolution:
        found.sentences.append(f"It was solved on cells of {side:.4g} m.")
    _keep_study_area(plan, ground, use, found)
    solver_findings(found, plan, [notes], side)
    ud = finished_map(plan, frame, _SUBJECT, found)
    tally = ClassTally(predictor, frame, ground.land, plan.inside)
    return tally.added_to(ud, tally.shares(beta, cycle, use))


def _simulated(
    plan: Plan, ground: Ground, beta: Floats, start: Start | None, found: Findings, seed: int
) -> xr.Dataset:
    size = Size(plan.frame, 1, single_walker_steps(plan))
    engine = WalkerEngine(plan, ground, size, start)
    solution = engine.solve(Animal(beta), stream(seed, "walkers"), probe=False)
    if solution is None:
        raise BayesIssaError(_IMPROPER)
    scale = _keep_study_area(plan, ground, solution.use, found)
    walker_findings(found, size, solution.notes, scale**2 * solution.variance)
    return finished_map(plan, plan.frame, _SUBJECT, found).assign_attrs(seed=seed)


def _keep_study_area(plan: Plan, ground: Ground, use: Floats, found: Findings) -> Floats:
    """Set the mean, and give what each cell was multiplied by."""
    shares = plan.study_shares(plan.frame, ground.sites)
    found.within = float(np.nansum(use * shares))
    if not found.within > 0:
        raise BayesIssaError(
            "No use falls in the study area. Check that it lies on data and, for a walk of a "
            "given length, within reach."
        )
    scale = np.where(shares > 0, shares / found.within, np.nan)
    found.bands["mean"] = use * scale
    return scale
