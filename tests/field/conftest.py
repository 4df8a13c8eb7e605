from types import SimpleNamespace

import pytest

import bayes_issa as bi
from tests.field.hidden import world


def _study(folder, term, **options):
    own = world(1, **options)
    strata = own.strata(land := own.land(folder))
    fit = bi.Model(strata, f"food + {term}").fit(method="laplace", seed=1, progress=False)
    return SimpleNamespace(world=own, land=land, strata=strata, fit=fit)


@pytest.fixture(scope="session")
def alone(tmp_path_factory):
    return _study(tmp_path_factory.mktemp("alone"), "s(x2_, y2_)", sd=1.25)


@pytest.fixture(scope="session")
def apart(tmp_path_factory):
    """Three animals, with a hidden covariate each."""
    options = {"animals": 3, "steps": 400, "shared": False, "sd": 1.25, "spread": 0.1}
    return _study(tmp_path_factory.mktemp("apart"), "s(x2_, y2_, by=id)", **options)
