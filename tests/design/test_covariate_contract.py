"""Every registered kind gives the same values on strata, on a grid and under a walker."""

import json

import numpy as np
import pandas as pd
import pytest
from affine import Affine

import bayes_issa as bi
from bayes_issa.data.covariates.base import GIVEN_TAGS
from bayes_issa.data.covariates.kinds.duration import ScaledLength, StepDuration
from bayes_issa.data.covariates.lookup import find_covariate
from bayes_issa.data.covariates.registry import KINDS, covariate_from_data, covariate_named
from bayes_issa.expressions.parse import parse_expression
from bayes_issa.geo.grid import Grid
from bayes_issa.model.design.columns import Column, Factor
from bayes_issa.model.design.design import Design
from bayes_issa.movement.kernel import Kernel
from bayes_issa.space_use.walkers import layout
from bayes_issa.space_use.walkers.engine import Walk, new_seeds
from bayes_issa.space_use.walkers.paths import Course
from bayes_issa.space_use.walkers.starts import locate
from tests.design.herd import CENTRE, steps_of

STEPS, DEN = 60, CENTRE + 300 - 200j
AT_DEN, CENTRES = f"({DEN.real:.0f}, {DEN.imag:.0f})", {"centre_x": DEN.real, "centre_y": DEN.imag}
# Besides each kind's plain names. A kind that has neither fails.
EXAMPLES = {
    "Sweep": ["elev_along", "crossings(cover == 'bog')", "ellipse(elev, 0.5)", "bridge(elev, 30)"],
    "Bearing": ["cos_bearing(120)"],
    "Point": [f"{name}{AT_DEN}" for name in ("distance_to", "start_distance_to", "cos_towards")],
    "Memory": [
        "familiar(80, lag='2h', half_life='3h', window='9h')",
        "time_since_visit(80, lag='0s', window='9h')",
    ],
    "Availability": ["availability(elev)"],
    "LayerCell": ["elev", "elev_start"],
    "DataColumn": ["temp"],
}
CASES = [
    (kind, name)
    for kind in KINDS
    if kind not in (ScaledLength, StepDuration)  # which no walker varies: see test_durations.py
    for name in [*kind.names, *EXAMPLES.get(kind.__name__, ())] or [None]
]
pytestmark = pytest.mark.parametrize(("kind", "name"), CASES, ids=[name for _, name in CASES])


@pytest.fixture(scope="module")
def table(strata):
    return strata.assign(**CENTRES).table


def test_it_is_found_stored_and_within_its_domain(table, kind, name):
    covariate = find_covariate(table, name)
    assert type(covariate) is kind
    data = covariate.to_data()
    assert json.loads(json.dumps(data))["name"] == name
    assert covariate_from_data(data) == covariate
    values, (least, most) = covariate.values(table), covariate.domain
    assert values.shape == (len(table.steps),)
    assert least - 1e-12 <= np.nanmin(values) <= np.nanmax(values) <= most + 1e-12
    assert "past" in covariate.needs or np.isfinite(values).all()


def test_a_grid_agrees_with_strata_or_is_refused(table, land, kind, name):
    covariate = find_covariate(table, name)

    def on_cell_around(x, y):
        grid = Grid(Affine(2, 0, x - 1, 0, -2, y + 1), (1, 1), table.crs)
        return covariate.on_grid(grid, land, "a").item()

    if covariate.grid_obstacle or covariate.depends not in ("start", "end"):
        with pytest.raises(bi.BayesIssaError, match="has no value on a grid, because"):
            on_cell_around(CENTRE.real, CENTRE.imag)
        return
    rows = np.arange(0, 100, 7)
    at_end = covariate.depends == "end"
    x, y = (
        axis[rows if at_end else table.stratum[rows]] for axis in (table.start, table.end)[at_end]
    )
    assert list(map(on_cell_around, x, y)) == pytest.approx(covariate.values(table)[rows])


def test_a_walker_agrees_with_strata_and_keeps_within_its_bounds(table, land, kind, name):
    covariate = find_covariate(table, name)
    fitted = covariate.values(table)
    fitted = fitted[~np.isnan(fitted)]
    is_given = "column" in covariate.needs and covariate.depends in GIVEN_TAGS
    at = {name: fitted[0]} if is_given else {}
    fixes, computed, counts = walked(covariate, land, table.crs, at, fitted)
    assert counts[layout.OVERSHOTS] == counts[layout.APPROXIMATE] == 0
    steps = steps_of(fixes.assign(**at, **CENTRES))
    again = bi.make_strata(steps, land, controls=1, seed=1).table
    expected = covariate.values(again)[again.first_rows][again.animal == 1]
    first = 8 * ("past" in covariate.needs)  # the steps that have too little history
    expected = expected[first:]
    # Walkers measure on the ground, which the projection shrinks by 0.04%.
    assert computed[1 + first :] == pytest.approx(expected, rel=1e-3, abs=1e-3 * fitted.std())


def walked(covariate, land, crs, at, fitted):
    """Two walkers' fixes, the value that the second computed for each step, and their counts."""
    # With a length in it, the value is left to the interpreter. A logistic keeps any kernel
    # proper, and as a slope on the turn it needs the value's bounds on both sides.
    value = parse_expression(f"{covariate.name} + 0 * sl_")
    standard = f"({covariate.name} + 0 * sl_ - {fitted.mean()}) / {fitted.std() or 1}"
    logistic = parse_expression(f"1 / (1 + exp({standard})) - 0.5")
    depends = frozenset({covariate.depends, "length"})
    turn = Factor(("variable", "cos_ta_"), frozenset({"turn"}))
    columns = tuple(Column("", (Factor(part, depends), turn), (0, 0)) for part in (value, logistic))
    variables = tuple(dict.fromkeys([covariate, *map(covariate_named, ("sl_", "cos_ta_"))]))
    kernel = Kernel(None, None, bi.Gamma(2, 50), bi.VonMises(0.5))
    design = Design("", columns, variables, kernel, pd.Timedelta("1h"))
    box = (CENTRE.real - 4000, CENTRE.imag - 4000, CENTRE.real + 4000, CENTRE.imag + 4000)
    course = Course(design, land, at, bounds=box, track_crs=crs)
    starts = np.add([CENTRE.real, CENTRE.imag], [[10, 20], [230, 140]])
    rng = np.random.default_rng(1)
    party = course.party([0, 3], starts, STEPS, "2024-03-20", None, rng, traits={"id": "a"})
    engine = course._engine(tuple(party.keys[0]))
    given = engine.given({**party.values, **engine.points("a")}, STEPS)
    walk, seeds = Walk(engine, party.beta, STEPS, herd=2), new_seeds(rng, 1)
    states = walk.start(locate(engine, starts)[None], party.headings[None], given, seeds)
    places, computed = [states[0, :, :2].copy()], []
    for step in range(STEPS):
        places.append(walk.advance(given, np.array([step]), states, seeds)[0, :, 0])
        computed.append(walk._work.low[walk._program.features[1]])
    x, y = engine.grid.position(*np.transpose(places)[::-1])
    times = party.times.append(party.times)
    fixes = {"id": np.repeat(["a", "b"], STEPS + 1), "t_": times, "x_": x.ravel(), "y_": y.ravel()}
    return pd.DataFrame(fixes), computed, walk.counts
