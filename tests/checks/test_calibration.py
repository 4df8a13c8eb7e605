"""Small versions of tests/benchmarks/calibration.py, on the model and on one without its offset."""

import numpy as np
import pandas as pd
from scipy import stats

from tests.benchmarks import calibration
from tests.fit.choices import quietly


def studies(study, count):
    rows = [quietly(study, number)[0].assign(study=number) for number in range(count)]
    return pd.concat(rows, ignore_index=True)


def drop_the_offset(monkeypatch):
    monkeypatch.setattr("bayes_issa.fit.samplers.problem.log_proposal", lambda *_: None)


def test_ranks_are_uniform_and_a_wrong_models_are_not(land, monkeypatch):
    prior = calibration.PriorStudies(land, 4)
    assert calibration.judge_ranks(studies(prior.study, 6))["bonferroni_p"].min() > 0.01
    drop_the_offset(monkeypatch)
    assert calibration.judge_ranks(studies(prior.study, 4))["bonferroni_p"].min() < 0.01


def test_intervals_cover_and_a_wrong_models_do_not(land, monkeypatch):
    def chances(count):
        rows = studies(lambda number: calibration.coverage_study(land, 4, number), count)
        hits = rows.groupby("level")["covered"]
        return stats.binom.cdf(hits.sum(), hits.size(), 0.95)

    assert chances(4).min() > 0.003
    drop_the_offset(monkeypatch)
    assert chances(1).min() < 0.003


def test_the_rank_test_sees_intervals_that_are_too_narrow():
    rng = np.random.default_rng(1)
    draws = rng.normal(size=(200, calibration.RANKS - 1))
    truth = rng.normal(size=(200, 1))
    assert calibration.uniformity((draws < truth).sum(axis=1)) > 0.01
    assert calibration.uniformity((0.7 * draws < truth).sum(axis=1)) < 0.01
