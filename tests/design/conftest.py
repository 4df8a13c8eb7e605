import numpy as np
import pytest

import bayes_issa as bi
from tests.design.herd import landscape, steps_of, walk


@pytest.fixture(scope="session")
def land(tmp_path_factory):
    return landscape(tmp_path_factory.mktemp("land"))


@pytest.fixture(scope="session")
def strata(land):
    temp = np.random.default_rng(1).normal(280, 5, 101)
    steps = steps_of(
        walk("a", 100, sex="f", temp=temp), walk("b", 100, scale=90, kappa=-1, sex="m", temp=temp)
    )
    return bi.make_strata(steps, land, controls=5, seed=1)
