"""A step-selection walk with known coefficients: its steady state and its paths."""

import datetime
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bayes_issa.core.arrays import Floats
from bayes_issa.core.errors import BayesIssaError, require_number
from bayes_issa.data.covariates.kinds.column import trait
from bayes_issa.data.habitat.landscape import Landscape, require_landscape
from bayes_issa.geo.durations import format_duration, parse_duration
from bayes_issa.model.design.design import Design
from bayes_issa.model.design.from_labels import design_from_labels
from bayes_issa.movement.kernel import Kernel
from bayes_issa.movement.lengths import LengthFamily
from bayes_issa.movement.turns import VonMises
from bayes_issa.space_use.maps.ensemble import Subject, posterior_ud
from bayes_issa.space_use.maps.options import MapOptions, Time, WalkOptions
from bayes_issa.space_use.maps.signature import with_options
from bayes_issa.space_use.walkers.paths import simulate_paths


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Process:
    """A walk whose steps have density ``length x turn x exp(sum of coefficient x term)``.

    This is Eq. 1 of Avgar et al. (2016), normalised over the ends that lie on the map's data.

    Parameters
    ----------
    coefficients
        By term, in the units of the layers: ``"elev"``, ``"cover[forest]"``, ``"log_sl_:night"``.
        Those of ``sl_``, ``log_sl_`` and ``cos_ta_`` adjust the two distributions below.
    step_length
        The lengths on a flat map, in metres: `Gamma`, `Exponential`, `HalfNormal` or `LogNormal`.
    turning
        The turns on a flat map. Uniform if not given.
    interval
        The duration of a step, such as ``"2h"``. Needed for terms of the time, like ``night``.

    Examples
    --------
    >>> land = Landscape({"elev": example_data("elk/elevation.tif")})
    >>> walk = Process({"elev": -0.002}, step_length=Gamma(0.9, 300), turning=VonMises(0.5))
    >>> ud = walk.ud(land)["mean"]
    >>> paths = walk.simulate(land, start=(600_000, 5_730_000), steps=100, paths=3, seed=1)
    """

    design: Design
    """The terms and the kernel.

    :meta private:
    """
    beta: Floats
    """A coefficient for each column of the design.

    :meta private:
    """

    def __init__(
        self,
        coefficients: Mapping[str, float],
        *,
        step_length: LengthFamily,
        turning: VonMises | None = None,
        interval: str | datetime.timedelta | None = None,
    ) -> None:
        if not isinstance(coefficients, Mapping):
            raise BayesIssaError(
                f"Give coefficients by term, such as {{'elev': 0.002}}, not {coefficients!r}."
            )
        if not isinstance(step_length, LengthFamily):
            raise BayesIssaError(
                f"step_length={step_length!r} must be a distribution, such as Gamma(0.9, 300)."
            )
        if not isinstance(turning, VonMises | None):
            raise BayesIssaError(
                f"turning={turning!r} must be a distribution, such as VonMises(kappa=0.5)."
            )
        kernel = Kernel(None, None, fixed_length=step_length, fixed_turning=turning)
        duration = None if interval is None else parse_duration("interval", interval)
        if duration == pd.Timedelta(0):
            raise BayesIssaError(f"interval={interval!r} must be longer than 0, such as '2h'.")
        design = design_from_labels(coefficients, kernel, duration)
        values = [require_number(str(label), value) for label, value in coefficients.items()]
        beta = np.array(values)
        beta.setflags(write=False)
        vars(self).update(design=design, beta=beta)

    def __repr__(self) -> str:
        terms = dict(zip(self.design.labels, self.beta.tolist(), strict=True))
        kernel = self.design.kernel or Kernel()
        options = {
            "step_length": kernel.fixed_length,
            "turning": kernel.fixed_turning,
            "interval": self.design.interval and format_duration(self.design.interval),
        }
        given = "".join(f", {name}={value!r}" for name, value in options.items() if value)
        return f"Process({terms}{given})"

    @with_options(WalkOptions)
    def ud(self, land: Landscape, options: WalkOptions) -> xr.Dataset:
        """Compute the utilisation distribution: steady (Eq. 1.2), or after some steps (Eq. 1.1).

        By default the map has the extent and the cells of the finest layer.

        Parameters
        ----------
        land
            The layers. Steps cannot end where any of them has no data.

        Returns
        -------
        xarray.Dataset
            ``mean`` on (y, x): each cell's share of use, which sums to 1. NaN on no data. With
            the simulator, ``noise`` is its standard error.
        """
        subject = self.subject(land := require_landscape(land), options.at)
        return posterior_ud(
            subject, land, MapOptions(**vars(options), extrapolate="extend", progress=False)
        )

    def subject(self, land: Landscape, at: object) -> Subject:
        """The walk as an ensemble of one.

        :meta private:
        """
        design, only = _with_conditions(self.design, land, at), self.beta[None, None]
        return Subject(design, lambda *_: (only, {}), 1, "an animal with these coefficients", None)

    def simulate(
        self,
        land: Landscape,
        *,
        start: ArrayLike,
        steps: int,
        paths: int = 1,
        heading: float | None = None,
        time: Time | None = None,
        at: Mapping[str, float | str] | None = None,
        barriers: Any = None,
        seed: int | None = None,
    ) -> pd.DataFrame:
        """Simulate paths that stay on the map's data.

        Steps are exact draws, by rejection. Where that fails, one of 2,048 candidates is picked
        by weight, and ``attrs["approximate_steps"]`` counts the step. With ``dist_neighbour_``,
        the paths are walked together and are each other's neighbours.

        Parameters
        ----------
        land
            The layers, which are read at the centres of the finest one's cells.
        start
            x and y in the finest layer's CRS, or such a pair for each path.
        steps, paths
            The steps in each path, and the number of paths.
        heading
            That of the step before the start, in radians: 0 is east and pi / 2 north. By
            default each path draws its own.
        time
            The time at the start, in UTC unless it has a zone. By default, 2000-03-20 00:00.
        at
            Values to hold, such as ``{"night": 1}``.
        barriers
            What no step crosses, as for `ud`.
        seed
            The same seed gives the same paths.

        Returns
        -------
        pandas.DataFrame
            ``id``, ``t_``, ``x_`` and ``y_``, with ``steps + 1`` rows a path. Without an interval,
            ``t_`` counts steps. ``attrs`` holds the CRS and the seed.
        """
        land = require_landscape(land)
        return simulate_paths(
            _with_conditions(self.design, land, at),
            self.beta,
            land,
            start=start,
            steps=steps,
            paths=paths,
            heading=heading,
            time=time,
            at=at,
            barriers=barriers,
            seed=seed,
        )


def _with_conditions(design: Design, land: Landscape, at: object) -> Design:
    """Make a trait of each name that `at` gives and the landscape lacks."""
    given = at if isinstance(at, Mapping) else {}
    variables = {
        v.name: trait(v.name) if v.reads_cell and v.name in given and v.layer not in land else v
        for v in design.variables
    }
    columns = []
    for column in design.columns:
        factors = (
            replace(factor, depends=frozenset(variables[name].depends for name in factor.variables))
            for factor in column.factors
        )
        columns.append(replace(column, factors=tuple(factors)))
    return replace(design, columns=tuple(columns), variables=tuple(variables.values()))
