"""A model with a spatial field, which is integrated out before any sampler runs."""

from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from bayes_issa.core.arrays import Floats
from bayes_issa.core.findings import Finding, FindingKind
from bayes_issa.core.limits import require_within
from bayes_issa.fit.inference.inference import Inference
from bayes_issa.fit.inference.serial import clear_ratio
from bayes_issa.fit.posterior.field.draws import with_field
from bayes_issa.fit.samplers.approximation import Approximation, approximate
from bayes_issa.fit.samplers.classical import CLASSICAL_METHODS
from bayes_issa.fit.samplers.field.integration import Integrated
from bayes_issa.fit.samplers.field.modes import Joint
from bayes_issa.fit.samplers.field.problem import (
    FieldProblem,
    Narrowing,
    blocks_given,
    plain_choices,
)
from bayes_issa.fit.samplers.laplace import sample_laplace
from bayes_issa.fit.samplers.problem import Problem
from bayes_issa.model.field.lattice import Lattice
from bayes_issa.model.hierarchy.effects import Hierarchy
from bayes_issa.model.hierarchy.priors import GivenPriors
from bayes_issa.model.likelihood.adjustment import Adjustment

MOST_COEFFICIENTS = 1500

ROUGH_FIELD = FindingKind(
    "rough-field",
    "caution",
    "coefficients",
    "The spatial field's range ({reach:.0f} m) is under the spacing of its knots ({spacing:g} m). "
    "It has fitted single spots, such as rest sites, and may not allow for a smooth covariate "
    "that the formula lacks.",
    "Fit it again with spacing={wider:g} in its brackets, and see whether the estimates hold.",
)


class FieldInference(Inference):
    """An `Inference` whose `problem` lacks the field, and whose `target` allows for it."""

    def _pose(self, hierarchy: Hierarchy, priors: GivenPriors) -> Problem:
        problem = super()._pose(hierarchy, priors)
        subject, unit = "This model with a spatial field", "coefficients of single animals"
        advice = "Fit fewer animals or terms."
        require_within(subject, problem.start.size, MOST_COEFFICIENTS, unit, advice)
        return problem

    @cached_property
    def target(self) -> tuple[Problem, Approximation]:
        """See `Inference`."""
        return self._solved[0], approximate(self._solved[1])

    def with_adjustment(self, idata: xr.DataTree) -> xr.DataTree:
        """Also record the field."""
        problem, _, lattice, found = self._solved
        return with_field(super().with_adjustment(idata), problem, lattice, found)

    def obstacle(self, method: str) -> str | None:
        """Why `method` cannot fit this model, or None if it can."""
        if method in CLASSICAL_METHODS:
            return f"method='{method}' cannot fit a spatial field. Use 'nuts' or 'laplace'."
        if self._choices().any():
            return "A spatial field is fitted to the used steps, so pm.set_data cannot change them."
        return super().obstacle(method)

    def findings_of_draws(self, idata: xr.DataTree) -> list[Finding]:
        """Also whether the knots resolve the field."""
        found, reach = super().findings_of_draws(idata), np.median(self._solved[3].scales[:, 1])
        assert self.design.field
        if reach < 1:
            spacing = self.design.field.spacing
            found.append(ROUGH_FIELD(reach=reach * spacing, spacing=spacing, wider=3 * spacing))
        return found

    @cached_property
    def _solved(self) -> tuple[FieldProblem, Problem, Lattice, Integrated]:
        plain, strata, term = self.problem, self.strata, self.design.field
        assert term
        lattice = Lattice.under(*(places := term.places(strata)))
        basis = lattice.basis(*places)[0]
        centre: Floats = plain.link(approximate(plain).theta)
        rows = plain_choices(self.hierarchy, strata)
        found = Integrated.of(Joint(lattice, basis, rows, centre.ravel()))
        blocks = blocks_given(basis @ found.mean, self.hierarchy, strata)
        narrowing, serial = Narrowing.of(found, blocks, centre), None
        ratio = clear_ratio(narrowing.top, blocks, self._order, self.hierarchy.animals.of_unit)
        if ratio is not None:
            serial = Adjustment.at(narrowing.top, blocks, ratio)
        parts = blocks, self.hierarchy, plain.priors, plain.start, serial
        problem = FieldProblem(*parts, narrowing=narrowing)
        return problem, problem.apart(found.covariance), lattice, found

    def _run(
        self, method: str, progress: bool, backend: str = "numba", **settings: Any
    ) -> tuple[xr.DataTree, list[Finding]]:
        if method != "laplace" or self.obstacle(method):
            return super()._run(method, progress, backend, **settings)
        problem, apart, *_ = self._solved
        idata = sample_laplace(apart, self.target[1], progress=progress, **settings)
        if len(problem.start) > 1:
            idata = problem.coupled(idata, apart, settings["seed"])
        return self.with_adjustment(idata), []
