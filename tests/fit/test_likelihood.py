"""The fused kernel against closed forms and plain PyTensor."""

import platform
import re

import numba
import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.random import default_rng

import bayes_issa as bi
from bayes_issa.fit.samplers.pymc.likelihood import LogLikelihood
from bayes_issa.model.likelihood import conditional, kernels, threads
from bayes_issa.model.likelihood.blocks import Blocks
from tests.fit import plain
from tests.fit.choices import TERMS, choices, model_of, quietly


def one_stratum(values):
    table = pd.DataFrame({"step_id_": 1, "x": values, "case_": np.arange(len(values)) == 0})
    return quietly(model_of, table, "x")


def fused(model, slope, choice=0):
    blocks, beta = (
        model.inference.problem.blocks,
        np.array([[slope * model.inference.design.columns[0].scale]]),
    )
    found = kernels.log_likelihood(beta, np.array([choice]), blocks.values, blocks.table)
    return found[0].item()


@pytest.mark.parametrize(
    ("values", "slope", "expected"),
    [
        ([1000, 999], 1, -0.31326169),
        ([0, 800], 1, -800),
        ([800, 0], 1, 0),
        (np.arange(5000), 0, -np.log(5000)),
        ([0, np.log(3)], 1, np.log(0.25)),
    ],
)
def test_closed_forms(values, slope, expected):
    model = one_stratum(values)
    assert model.log_likelihood({"x": slope}) == pytest.approx(expected, rel=2e-7, abs=1e-7)
    assert fused(model, slope) == pytest.approx(expected, rel=2e-7, abs=3e-7)


def test_a_control_has_its_own_probability_and_a_step_that_is_not_there_has_none():
    model = one_stratum([0, np.log(3)])
    assert np.exp([fused(model, 1, j) for j in (0, 1, 2)]) == pytest.approx([0.25, 0.75, 0])


def test_amts_deer_table_has_clogits_likelihood(example):
    model = model_of(example("deer/amt_strata.csv.gz"), "forest + sl_ + log_sl_ + cos_ta_")
    beta = [0.5506540356, -5.673243963e-05, 0.01725851644, -0.3745284525]
    found = model.log_likelihood(dict(zip(model.terms, beta, strict=True)))
    assert found == pytest.approx(-2058.21268, abs=5e-6)


@pytest.mark.parametrize("kind", ["even", "ragged", "outliers", "offset"])
def test_value_and_gradient_equal_plain_pytensors(kind, walkers):
    if kind == "offset":
        table, model = walkers.to_frame(), bi.Model(walkers, "elev")
    else:
        table = choices([1, 31, 33, 70], ragged=kind == "ragged", outliers=kind == "outliers")
        model = model_of(table)
    data, blocks, rng = (
        plain.arrays(table, model.terms),
        model.inference.problem.blocks,
        default_rng(1),
    )
    packed = pt.matrix()
    ours = LogLikelihood()(packed, np.zeros(blocks.strata, int), blocks.values, blocks.table)[0]
    theirs = plain.pointwise(packed / data["scale"], data)
    weights, at = rng.random(blocks.strata), rng.normal(size=(4, 4))
    at *= 40 if kind == "outliers" else 1

    def evaluate(strata):
        slopes = [pt.grad(total, packed) for total in (strata.sum(), strata @ weights)]
        return pytensor.function([packed], [strata, *slopes], mode="FAST_COMPILE")(at)

    for found, expected in zip(evaluate(ours), evaluate(theirs), strict=True):
        # Float32 holds 7 digits, of the largest of the numbers that are summed.
        assert found == pytest.approx(expected, abs=2e-6 * np.abs(expected).max())
    assert kind != "outliers" or evaluate(theirs)[0].min() < -100


def test_information_is_the_curvature_of_the_plain_likelihood():
    table = choices([40, 70], ragged=True)
    data, at, theta = plain.arrays(table, TERMS), default_rng(1).normal(size=(2, 4)), pt.vector()
    total = plain.pointwise(theta.reshape((2, 4)) / data["scale"], data).sum()
    slope = pytensor.function([theta], pt.grad(total, theta), mode="FAST_COMPILE")
    hessian = np.array([slope(at.ravel() + h) - slope(at.ravel() - h) for h in 1e-5 * np.eye(8)])
    expected = -np.array([hessian[:4, :4], hessian[4:, 4:]]) / 2e-5
    assert model_of(table).inference.problem.information(at) == pytest.approx(expected, abs=1e-4)


def test_every_form_of_the_likelihood_is_the_softmax_of_a_blocks_rows():
    blocks = model_of(choices([40, 70], ragged=True)).inference.problem.blocks
    blocks = Blocks.join([blocks, blocks])
    beta, weights = default_rng(1).normal(size=(2, 4)), default_rng(2).random(220)
    each, gradient = conditional.weighted(beta, weights, blocks)
    expected = np.zeros_like(beta)
    for block in blocks:
        rows, chances = conditional.rows_and_probabilities(beta, block)
        odds = np.exp(rows @ beta[block.unit]) * (chances > 0)
        assert chances == pytest.approx(odds / odds.sum(axis=0))
        assert each[block.strata] == pytest.approx(np.log(chances[0]), abs=1e-5)
        alone = conditional.pointwise(beta[[block.unit]], block)[:, 0]
        assert alone == pytest.approx(each[block.strata], abs=1e-5)
        expected[block.unit] -= np.einsum("s,js,jsk->k", weights[block.strata], chances, rows)
    assert gradient == pytest.approx(expected, rel=1e-4)
    assert each[:110] == pytest.approx(each[110:])
    assert conditional.total(beta, blocks)[0] == pytest.approx(each.sum())


def test_threads_and_batches_of_draws_give_what_one_pass_does(monkeypatch):
    problem = model_of(choices([100, 33, 170], ragged=True)).inference.problem
    blocks, betas = problem.blocks, default_rng(1).normal(size=(2, 3, 4))
    arguments = betas[0], np.zeros(blocks.strata, int), blocks.values, blocks.table
    pointwise, gradient = kernels.log_likelihood(*arguments)
    monkeypatch.setattr(threads, "LEAST_BYTES_A_THREAD", 1)
    with threads.sweeper_for(blocks, chains=2, cores=6) as sweeper:
        assert len(sweeper._parts) == 3
        in_parts = sweeper(*arguments)
    assert (in_parts[0] == pointwise).all()
    assert in_parts[1] == pytest.approx(gradient, rel=1e-12)
    with threads.sweeper_for(blocks, chains=4, cores=6) as sweeper:
        assert sweeper is None
    one_by_one = np.array([problem.log_likelihood(beta)[0] for beta in betas])
    assert problem.log_likelihood_of_draws(betas) == pytest.approx(one_by_one, rel=1e-9)


def test_the_kernel_is_vector_instructions_and_calls_no_exp_or_log():
    # Code from the disk cache cannot be inspected.
    options = kernels.sweep.targetoptions
    fresh = numba.jit(**options)(kernels.sweep.py_func)
    blocks = model_of(choices([40])).inference.problem.blocks
    beta, used = np.zeros((1, 4)), np.zeros(40, np.int64)
    fresh(beta, used, np.empty(0), blocks.values, blocks.table, np.empty(40), beta.copy())
    code = fresh.inspect_asm(fresh.signatures[0])
    is_intel = platform.machine().lower() in ("x86_64", "amd64")
    packed = r"(?:vfmadd\d+|mul)ps" if is_intel else r"fmla(?:\.4s|\s+v\d+\.4s)"
    assert len(re.findall(packed, code)) > 40
    assert not re.search(r"\b_?(exp|log)f?\b", code)
