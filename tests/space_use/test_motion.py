"""Which terms the master equation holds, and its tables of them against numerical integration."""

import numpy as np
import pytest
from scipy import integrate, special

import bayes_issa as bi
from bayes_issa.model.design.from_labels import design_from_labels
from bayes_issa.movement.kernel import Kernel
from bayes_issa.movement.lengths import LogNormal
from bayes_issa.space_use.master_equation.cell_kernel import cell_kernel, step_moments
from bayes_issa.space_use.master_equation.equation import Move, Part
from bayes_issa.space_use.master_equation.headings import Headings
from bayes_issa.space_use.master_equation.motion import Motion
from bayes_issa.space_use.master_equation.steady_state import steady_state
from bayes_issa.space_use.scene.frame import make_frame
from bayes_issa.space_use.scene.sites import read_sites
from bayes_issa.space_use.scene.terms import simulator_reason
from tests.space_use.engine import problem
from tests.space_use.scenes import distance, hills, landscape

GAMMA = Kernel(None, None, bi.Gamma(1.5, 100), bi.VonMises(0.4))


@pytest.fixture(scope="module")
def land(tmp_path_factory):
    layers = {name: hills(seed=seed) for seed, name in enumerate(["elev", "wet", "slope"])}
    return landscape(tmp_path_factory.mktemp("land"), **layers)


def motions(land, terms, kernel=GAMMA):
    return problem(design_from_labels(terms, kernel), np.array(list(terms.values())), land)[-1]


@pytest.mark.parametrize(
    ("label", "reason"),
    [
        ("elev:night", None),
        ("log_sl_:cos_ta_:elev_start", None),
        ("sqrt(sl_):elev", None),
        ("I(cos(2 * ta_))", None),
        ("elev:I(elev_start > 0)", None),
        ("elev_along", "'elev_along' "),
        ("log_sl_:log_sl_prev_", "uses 'log_sl_prev_'"),
        ("cos_bearing(45)", "'cos_bearing(45)' "),
        ("dist_neighbour_", "'dist_neighbour_' "),
        ("sl_:ta_", "another function of the turn"),
        ("I(abs(sl_ - elev))", "mixes length or turn"),
        ("I(abs(elev - elev_start))", "mixes a layer"),
        ("elev:elev_start", "only through classes"),
    ],
)
def test_why_a_term_needs_the_simulator(label, reason):
    found = simulator_reason(design_from_labels(["wet", label], GAMMA))
    assert found is None if reason is None else reason in found and found.count(f"'{label}'") == 1


def test_too_many_kernels_need_the_simulator(land):
    def reason(*labels):
        design = design_from_labels(labels, GAMMA)
        return simulator_reason(
            design, read_sites(design, land, make_frame(land).points, "extend").factors
        )

    assert reason("sl_:elev_start", "cos_ta_:wet") is None
    assert "more than 36" in reason("sl_:elev_start", "cos_ta_:wet", "log_sl_:slope")


@pytest.mark.parametrize(
    ("terms", "proper"),
    [
        ({"log_sl_:cos_ta_": 1.4}, True),
        ({"log_sl_:cos_ta_": -1.6}, False),
        ({"sl_:cos_ta_": -0.009}, True),
        ({"sl_:cos_ta_": 0.011}, False),
        ({"sl_sq_": 1e-8}, False),
        ({"sl_": 0.02, "sl_sq_": -1e-4}, True),
    ],
)
def test_a_kernel_is_proper_if_it_is_so_at_every_turn(land, terms, proper):
    assert (motions(land, terms) is not None) == proper


def test_length_times_turn_has_the_integrals_moments_in_the_table_and_on_the_grid(land):
    table = motions(land, {"log_sl_:cos_ta_": 0.5, "cos_ta_": -2.0})[0, 0, 0].table(1e4, 3.0)

    def integral(power, order):
        def density(x):
            return x ** (power + 0.5) * np.exp(-x / 100) * special.iv(order, 0.5 * np.log(x) - 1.6)

        return integrate.quad(density, 0, 1e4, points=[1, 100])[0]

    mean, square, cosine, following = (
        integral(*orders) / integral(0, 0) for orders in [(1, 0), (2, 0), (0, 1), (1, 1)]
    )
    truth = square, mean * following / (1 - cosine), following**2 / (1 - cosine)
    np.testing.assert_allclose(table.moments, truth, rtol=0.003)
    assert table.log_mass == pytest.approx(np.log(integral(0, 0)), abs=1e-3)
    found = cell_kernel(table, 10 * np.eye(2), Headings(32))
    grid = [100 * m.trace() for m in step_moments(found.cells, found.turns, found.shares)]
    np.testing.assert_allclose(grid, truth, rtol=0.01)


def test_other_functions_of_the_turn(land):
    table = motions(land, {"I(cos(2 * ta_))": 0.7, "I(sin(ta_))": 0.5})[0, 0, 0].table()
    turns = np.linspace(-np.pi, np.pi, 10_000, endpoint=False)
    chances = special.softmax(0.4 * np.cos(turns) + 0.7 * np.cos(2 * turns) + 0.5 * np.sin(turns))
    by_sector = Headings(16).turns(table.turns, table.kappas[0])[0]
    found = by_sector @ np.exp(2j * np.pi * np.arange(16) / 16)
    assert found == pytest.approx(chances @ np.exp(1j * turns), rel=0.02)


def test_a_log_normals_tail_keeps_its_share_of_the_spread(land):
    table = motions(land, {"elev": 1}, Kernel(None, None, LogNormal(3, 1.5)))[0, 0, 0].table()
    assert table.moments.square == pytest.approx(np.exp(2 * 3 + 2 * 1.5**2), rel=0.002)


@pytest.mark.parametrize("kappa", [0.4, 1.1, 1.8, 2.5, -1.1])
def test_a_few_harmonics_give_the_map_of_many_sectors(kappa):
    weights = np.nan_to_num(np.exp(0.6 * hills()))
    motion = Motion(Kernel(), {"sl_": -1 / 1.2, "log_sl_": 1.0, "cos_ta_": kappa})

    def use(headings):
        k = cell_kernel(motion.table(40, 0.3), np.eye(2), headings)
        part = Part(weights**k.power, k.cells[0], k.turns[0])
        return steady_state([(Move((part,)),)], tolerance=1e-4).use

    truth = use(Headings(48))
    assert distance(use(motion.headings(precise=False)), truth) < 0.005
    assert distance(use(motion.headings(precise=True)), truth) < 0.001
