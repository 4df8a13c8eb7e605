"""What a run leaves to its `Aide`: the home ranges, and the check whose walkers they hold."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayes_issa.checks.predictive_check import predictive_check
from bayes_issa.cli.aide import Aide
from bayes_issa.cli.messages import say
from bayes_issa.cli.model_file.check_keys import asked_checks
from bayes_issa.cli.model_file.map_request import MapRequest
from bayes_issa.cli.model_file.schema import ModelFile
from bayes_issa.cli.output.range_files import NO_TABLE, draw_ranges
from bayes_issa.core.findings import warn
from bayes_issa.core.parallel import Executor
from bayes_issa.data.habitat.landscape import Landscape
from bayes_issa.data.habitat.layer import Layer
from bayes_issa.fit.fit import Fit
from bayes_issa.fit.posterior.products.home_ranges import HomeRanges
from bayes_issa.movement.lengths import Gamma
from bayes_issa.space_use.maps.process import Process

_CHECK = "predictive_check"


class Aided(NamedTuple):
    """Functions that wait for the ranges, and for the results of some checks."""

    ranges: Callable[[], HomeRanges | None]
    checks: dict[str, Callable[[], Any]]


UNAIDED = Aided(lambda: None, {})


def ready_walkers(aide: Aide, file: ModelFile) -> None:
    """After installing, they take as long to compile as all that the fit and the map need."""
    if _CHECK in asked_checks(file.checks):
        aide.prepare(_take_a_step)


def hand_over(
    aide: Aide, fit: Fit, file: ModelFile, maps: list[MapRequest], executor: Executor
) -> Aided:
    """Start the work, if the aide has a process."""
    aide.share(fit, file, maps)
    if aide.is_apart:
        say("The home ranges are mapped in a second process, which shows no progress.")
    ranges = partial(_unless_they_fail, aide.later(draw_ranges, executor, not aide.is_apart))
    return Aided(
        ranges, {_CHECK: aide.later(_check)} if _CHECK in asked_checks(file.checks) else {}
    )


def _unless_they_fail(ranges: Callable[[], HomeRanges | None]) -> HomeRanges | None:
    """The map and the checks are done by then, and should not be lost."""
    try:
        return ranges()
    except Exception as error:
        warn(NO_TABLE(why=f"They failed with {type(error).__name__}: {error}"))
        return None


def _check(fit: Fit, file: ModelFile, maps: list[MapRequest]) -> Any:
    options: dict[str, Any] = {"seed": fit.posterior.seed} | asked_checks(file.checks)[_CHECK]
    return predictive_check(fit, maps[0].land, **options)


def _take_a_step() -> None:
    cells = xr.DataArray(np.eye(3), {"y": [2.0, 1.0, 0.0], "x": [5e5, 5e5 + 1, 5e5 + 2]})
    land = Landscape({"a": Layer(cells, crs=32631)})
    Process({"a": 1}, step_length=Gamma(1, 1)).simulate(land, start=(5e5, 1), steps=1, seed=0)
