"""A posterior, and what can be asked of it."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bayes_issa.core.display import notebook_html
from bayes_issa.core.errors import require_choice
from bayes_issa.core.findings import Finding
from bayes_issa.data.habitat.landscape import Landscape
from bayes_issa.data.telemetry.tracks import count_animals
from bayes_issa.fit.posterior.conditions import Conditions
from bayes_issa.fit.posterior.field.results import field_map
from bayes_issa.fit.posterior.log_rss import log_rss
from bayes_issa.fit.posterior.movement import movement
from bayes_issa.fit.posterior.posterior import Posterior
from bayes_issa.fit.posterior.products.options import RangeOptions, SelectionOptions
from bayes_issa.fit.posterior.states.methods import StateMethods
from bayes_issa.fit.posterior.states.views import for_each_state, with_state_column
from bayes_issa.fit.posterior.storage import read_fit, write_fit
from bayes_issa.fit.posterior.subjects import Levels
from bayes_issa.fit.posterior.withholding import withhold
from bayes_issa.geo.grid import Bounds
from bayes_issa.model.design.states import model_words
from bayes_issa.space_use.maps.options import MapOptions
from bayes_issa.space_use.maps.signature import with_options

if TYPE_CHECKING:
    from bayes_issa.fit.posterior.products.home_ranges import HomeRanges


@dataclass(frozen=True, eq=False, repr=False)
class Fit(StateMethods):
    """The result of `Model.fit`, `Model.as_fit` or `load_fit`."""

    posterior: Posterior

    @property
    def idata(self) -> xr.DataTree:
        """ArviZ's tree.

        In the user's units, its posterior has ``beta`` by term and animal, ``beta_population``
        and ``beta_sd``.
        """
        return self.posterior.idata

    def __repr__(self) -> str:
        study = self.posterior.study
        return (
            f"Fit of {model_words(study.design)}: {count_animals(study.steps)}, "
            f"{len(study.steps):,} strata, "
            f"{self.posterior.size:,} draws, method={self.posterior.method!r}\n"
            + f"{self.posterior.field_note} {self.posterior.widening_note}".strip()
        ).strip()

    def _repr_html_(self) -> str:
        table = self.summary()
        if (pooled := table["level"] == "population").any():
            table, whose = table[pooled].drop(columns="id"), "The population's"
        else:
            whose = "Each animal's"
        table = table.drop(columns="level").dropna(axis=1, how="all")
        if "r_hat" in table:
            table["r_hat"] = table["r_hat"].map("{:.3f}".format)
        notes = [f"{whose} coefficients, with 95% intervals. summary() has all levels."]
        notes += [f"Warning: {finding}" for finding in self.diagnose()]
        return notebook_html(repr(self), table, notes, self.dropped)

    @property
    def dropped(self) -> pd.DataFrame:
        """All that was left out on the way to this fit, counted by animal and reason."""
        return self.posterior.study.dropped.copy()

    @property
    def widening(self) -> pd.Series:
        """By term, the factor by which serial dependence has widened a typical animal's errors.

        It is 1 if none was allowed for. It applies before pooling: where animals differ, the
        population's interval changes much less.
        """
        return self.posterior.widening

    def summary(self, *, prob: float = 0.95, form: str = "kernel") -> pd.DataFrame:
        """Return the coefficients, in the units of the data.

        Parameters
        ----------
        prob
            The probability of the equal-tailed interval from ``lower`` to ``upper``.
        form
            With ``"kernel"``, movement coefficients describe the animal's own kernel. With
            ``"adjustment"`` they are departures from the added column ``tentative``: an
            animal's own fit, as in amt, or for the population the fit to all animals' steps.

        Returns
        -------
        Columns ``level``, ``id``, ``term``, ``mean``, ``sd``, ``lower``, ``upper``, ``ess_bulk``
        and ``r_hat``. The levels are ``population``, ``sd`` (the spread between animals),
        ``correlation`` for pairs of correlated slopes, and ``animal`` for the terms that differ
        between animals. A second level adds ``group``, ``group_sd`` and ``group_correlation``.
        Crossed or further ones go by their columns, as in ``year_sd``. A smooth adds ``smooth``.
        With states there is a column ``state``, here and in `log_rss`
        and `movement`, and the term ``to_2`` is the log odds of switching to state 2.

        Examples
        --------
        >>> table = fit.summary()
        >>> population = table[table["level"] == "population"]
        """
        return with_state_column(self.posterior.summary(prob, form), self.posterior.design)

    def log_rss(
        self,
        x1: Conditions,
        x2: Conditions | None = None,
        *,
        level: Levels = None,
        prob: float = 0.95,
    ) -> pd.DataFrame:
        """Return the log of how much likelier a step `x1` is than a step `x2` from the same start.

        That is ``(x(x1) - x(x2)) . beta``, as in ``fit.log_rss({"elev": 1600}, {"elev": 1500})``.
        What is left out and does not cancel is held at a typical value, which the result shows.

        Parameters
        ----------
        x1, x2
            Values by name, each one value or a sequence, or a DataFrame. What the two steps
            share, such as ``night``, need be in only one. `x2` is by default the typical step.
        level
            One or several of ``"population"`` (the default: the coefficients of that level in
            `summary`), ``"typical"``, ``"new"``, ``"animal"``, ids, and ``"year"`` or
            ``"group"`` for each group. Add groups to be in, as in ``"new, herd=north, year=2004"``.
        prob
            The probability of the equal-tailed interval from ``lower`` to ``upper``.

        Returns
        -------
        ``level``, ``id``, ``NAME_x1`` and ``NAME_x2`` for what is compared, ``NAME`` for what is
        held, ``mean``, ``sd``, ``lower``, ``upper`` and ``extrapolated``.

        Examples
        --------
        >>> forest_over_open = fit.log_rss({"cover": "forest"}, {"cover": "open"})
        """
        return for_each_state(self.posterior, lambda own: log_rss(own, x1, x2, level, prob))

    def movement(
        self, *, at: Conditions | None = None, level: Levels = None, prob: float = 0.95
    ) -> pd.DataFrame:
        """Return the selection-free kernel's natural parameters, kappa and mean length (m).

        Parameters
        ----------
        at
            Conditions, as in `log_rss`, such as ``{"night": [0, 1]}``. Without them the kernel is
            that at mean covariates, in the reference class, and by day.
        level
            As in `log_rss`. It needs `at`. By default, the levels of `summary`.
        prob
            The probability of the equal-tailed interval from ``lower`` to ``upper``.

        Returns
        -------
        Columns ``level``, ``id``, ``parameter``, ``mean``, ``sd``, ``lower`` and ``upper``. `at`
        adds the conditions, the parameter ``speed`` (m/h), ``extrapolated``, and ``improper``:
        the number of draws that are left out because they have no distribution of lengths.

        Examples
        --------
        >>> kernels = fit.movement()
        >>> by_day_and_night = fit.movement(at={"night": [0, 1]})
        """
        return for_each_state(self.posterior, lambda own: movement(own, at, level, prob))

    def aic(self) -> pd.DataFrame:
        """Return ``id``, ``strata``, ``log_likelihood``, ``parameters`` and ``aic``.

        There is a row for each maximum-likelihood fit: one with no ``id`` if animals are pooled.
        Compare only fits to the same strata.
        """
        return self.posterior.aic()

    def diagnose(self) -> list[Finding]:
        """Return a `Finding` for each reason not to trust the fit: a sentence, with a code.

        The list is empty if the sampler converged and no term is left to its prior. It says
        nothing of whether the model suits the data: for that, see `habitat_calibration`.
        """
        return list(self.posterior.findings)

    @with_options(MapOptions)
    def ud(self, land: Landscape, options: MapOptions) -> xr.Dataset:
        """Return the utilisation distribution, with its uncertainty.

        One map is computed for each posterior draw: the steady state (Avgar et al. 2016, Eq. 1.2)
        or, with `steps`, a transient one (Eq. 1.1). Animals are held in home ranges, if their
        steps show any. Bounds, resolution and draws that are not given are chosen to take a minute
        at most; ``attrs["description"]`` says what was chosen.

        Parameters
        ----------
        land
            Layers with the names that the formula uses. They may cover another area.

        Returns
        -------
        ``mean`` (which sums to 1), ``sd``, ``lower``, ``upper``, ``extrapolated`` and the
        simulator's ``noise``, on (y, x), and each draw's map as ``use``.

        Examples
        --------
        >>> ud = fit.ud(land, level="population", seed=1)
        """
        from bayes_issa.fit.posterior.space_use import map_level  # the engines are slow to import

        return map_level(self.posterior, land, options)

    @with_options(RangeOptions)
    def home_ranges(self, land: Landscape, options: RangeOptions) -> "HomeRanges":
        """Return each tracked animal's home range, and whether its track shows one.

        Parameters
        ----------
        land
            The layers on which the animals were tracked.

        Returns
        -------
        `HomeRanges`: a table of areas with intervals, polygons, overlaps, means and comparisons.

        Examples
        --------
        >>> areas = fit.home_ranges(land).table
        """
        from bayes_issa.fit.posterior.products.range_table import home_ranges  # slow to import

        return home_ranges(self.posterior, land, options)

    @with_options(SelectionOptions)
    def selection_map(self, land: Landscape, options: SelectionOptions) -> xr.Dataset:
        """Return exp(beta . x) on the finest layer's cells, relative to a reference place.

        Parameters
        ----------
        land
            Layers with the names that the formula uses, also for the fit of a ready table.

        Returns
        -------
        ``mean``, ``lower`` and ``upper``, which are the exponentials of `log_rss`'s, its
        ``log_sd``, and ``extrapolated``. ``attrs["description"]`` says what was held or left out.

        Examples
        --------
        >>> write_geotiff(fit.selection_map(land), "conductance.tif")
        """
        from bayes_issa.fit.posterior.products.selection_map import selection_map  # slow to import

        return selection_map(self.posterior, land, options)

    def spatial_field(self, *, level: str | None = None, prob: float = 0.95) -> xr.Dataset:
        """Return the map of ``s(x2_, y2_)``, as log-RSS against its average where steps were.

        It has ``mean``, ``sd``, ``lower``, ``upper`` and ``extrapolated``, with a cell a knot.

        Parameters
        ----------
        level
            For a field by animal, an id.
        prob
            The probability of the band.
        """
        return field_map(self.posterior, level, prob)

    def simulate(
        self,
        land: Landscape,
        *,
        steps: int,
        paths: int | None = None,
        level: str = "new",
        start: ArrayLike | None = None,
        time: str | pd.Timestamp | None = None,
        heading: float | None = None,
        at: Mapping[str, Any] | None = None,
        extrapolate: str = "clamp",
        bounds: Bounds | None = None,
        barriers: Any = None,
        home_range: bool = True,
        seed: int | None = None,
        geometry: bool = False,
    ) -> pd.DataFrame:
        """Return posterior predictive paths, each walked with its own posterior draw.

        Each path is like one tracked animal: it has that animal's traits, centre and layers, and
        by default begins where and when its first step did.

        Parameters
        ----------
        land
            Layers with the names that the formula uses. They may cover another area.
        steps, paths
            The steps in each path, and the number of paths: by default one for each tracked
            animal of the level, or for each start.
        level
            ``"new"``: a fresh animal of the population for each path. ``"typical"``: the
            population's coefficients. ``"animal"``: each tracked one's own. Or an animal's id.
            Add groups to be in, as in ``"new, year=2004"``.
        start
            x and y in the CRS of the finest layer, or such a pair for each path.
        time
            The time at the start, in UTC unless it has a zone.
        heading
            That of the step before the start, in radians: 0 is east and pi / 2 north. By
            default each path draws its own.
        at
            Values to hold, such as ``{"night": 1}`` or ``{"sex": "F"}``.
        extrapolate, barriers
            As for `ud`.
        bounds
            West, south, east and north of the area that paths stay in. By default, all of the
            finest layer.
        home_range
            Whether that animal's range holds the path. An untracked one from a `start` has none.
        seed
            The same seed gives the same paths.
        geometry
            Whether to return a GeoDataFrame of points.

        Returns
        -------
        Columns ``id``, ``t_``, ``x_``, ``y_``, ``lon``, ``lat``, ``draw``, ``like``, and the traits
        and held values. With states, ``state`` is that of the step from each fix. `read_tracks`
        takes the table as it is.

        Examples
        --------
        >>> paths = fit.simulate(land, steps=100, paths=5, seed=1)
        """
        from bayes_issa.fit.posterior.paths import simulate_level  # slow to import

        return simulate_level(
            self.posterior,
            land,
            steps=steps,
            paths=paths,
            level=level,
            start=start,
            time=time,
            heading=heading,
            at=at,
            extrapolate=extrapolate,
            bounds=bounds,
            barriers=barriers,
            seed=seed,
            home_range=home_range,
            geometry=geometry,
        )

    def save(self, path: str | os.PathLike[str], *, strata: bool = True) -> None:
        """Write a netCDF file, which `load_fit` and ArviZ read.

        Parameters
        ----------
        path
            The file, such as ``fit.nc``. An old one is replaced once the new one is complete.
        strata
            Whether to keep the steps, which checks and refits need. Without them the file holds
            no fix's place or time, so a map of it needs `bounds`, and paths need `start`.
        """
        require_choice("strata", strata, (True, False))
        whole = self.idata, self.posterior.study
        write_fit(path, *(whole if strata else withhold(*whole)))


def load_fit(path: str | os.PathLike[str]) -> Fit:
    """Read a fit that `Fit.save` or ``bayes-issa run`` wrote. It has no rasters: give them again.

    Examples
    --------
    >>> fit.save("fit.nc")
    >>> fit = load_fit("fit.nc")
    """
    return Fit(Posterior(*read_fit(path)))
