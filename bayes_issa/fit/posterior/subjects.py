"""Whose effect it is: the coefficients and traits behind each row of a table of effects."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from bayes_issa.core.arrays import Bools, Floats, Ints
from bayes_issa.core.errors import BayesIssaError, quoted
from bayes_issa.core.findings import FindingKind, warn
from bayes_issa.fit.posterior.conditions import Inputs
from bayes_issa.fit.posterior.levels import Whom, animals_of, require_level
from bayes_issa.fit.posterior.posterior import Posterior
from bayes_issa.fit.samplers.own_estimates import LACKING_ADVICE
from bayes_issa.model.hierarchy.link import user_coefficients, weighted_sums

type Levels = str | Sequence[str] | None

_LACKING = "need a coefficient that maximum likelihood could not estimate."
EMPTY_ROWS = FindingKind(
    "empty-rows",
    "caution",
    "effects",
    f"Some rows are empty, because they {_LACKING}",
    "Merge classes or remove the term, or use [fit]method='nuts'.",
)


@dataclass(frozen=True, eq=False)
class Subject:
    """The population, its typical animal, a new one, a group or a tracked animal.

    Attributes
    ----------
    draws, estimate
        Coefficients in the user's units, ``[draw, term]``, and a classical fit's own ``[1, term]``.
    animals
        The tracked animals whose traits are averaged or, for a new animal, that of each draw.
    """

    level: str
    id: str | None
    draws: Floats
    estimate: Floats | None
    animals: Ints

    def times(self, matrix: Floats, *, estimate: bool = False) -> Floats:
        """``[draw, row]``, from a design matrix ``[animal or 1, row, term]``."""
        beta = self.estimate if estimate else self.draws
        assert beta is not None
        if len(matrix) == 1:
            return weighted_sums(beta, matrix[0].T)
        if self.level == "new":
            return weighted_sums(beta[:, None], matrix[self.animals].mT)[:, 0]
        return weighted_sums(beta, matrix[self.animals].mean(axis=0).T)

    def with_traits(
        self, inputs: Inputs, table: pd.DataFrame, left_out: Sequence[str]
    ) -> tuple[pd.DataFrame, Bools]:
        """Add the traits that its animals share, and mark the rows that do not contradict them."""
        if left_out and self.level == "typical":
            raise BayesIssaError(
                f"level='typical' has no traits, but the result depends on {quoted(left_out)}. "
                "Give that, or average over the tracked animals' with level='population'."
            )
        fits, table = np.ones(len(table), bool), table.copy()
        for name, values in inputs.study.traits.items():
            own = np.unique(np.array(values)[self.animals])
            if name in left_out:
                table[name] = own[0].item() if len(own) == 1 else np.nan
            elif name in table and self.id is not None and len(own) == 1:
                given = table[name].to_numpy()
                fits &= given == own[0] if isinstance(own[0], str) else np.isclose(given, own[0])
        return table, fits


def subjects(posterior: Posterior, level: Levels, *, of_kernel: bool = False) -> Iterator[Subject]:
    """Those of some levels or ids. `of_kernel` takes a classical fit's draws on the log scale."""
    study, ids = posterior.study, posterior.animals
    asked = np.atleast_1d(np.array(posterior.levels[0] if level is None else level, object))
    names = [require_level(name, study, "effects") for name in asked.tolist() or [""]]

    def coefficients(tree: xr.Dataset, name: str) -> Floats:
        logged = {"beta": "theta", "beta_population": "mu"}.get(name)
        if of_kernel and posterior.is_classical and logged in tree:
            draws = user_coefficients(study.design, tree[logged].to_numpy())
        else:
            draws = tree[name].transpose(..., "term").to_numpy()
        return draws.reshape(-1, *draws.shape[2:])

    def both(name: str) -> tuple[Floats, Floats | None]:
        estimate = coefficients(posterior.estimates, name) if posterior.is_classical else None
        return coefficients(posterior.draws, name), estimate

    def places(animals: Sequence[str]) -> Ints:
        return pd.Index(ids).get_indexer(list(dict.fromkeys(animals)))

    groups = {effect.name: effect for effect in study.hierarchy.groups}
    for name in dict.fromkeys(names):
        whom, animals = Whom.of(name, study), animals_of(name, study)
        if whom.word == "new":
            betas, like, _ = posterior.coefficients(name)
            assert like is not None
            yield Subject("new", whom.groups or None, betas[:, 0], None, like[:, 0])
        elif name in ("population", "typical"):
            yield Subject(name, None, *both("beta_population"), np.arange(len(ids)))
        elif whom.word in ("population", "typical"):
            betas = posterior.coefficients(str(whom._replace(word="typical"))).betas[:, 0]
            yield Subject(whom.word, whom.groups, betas, None, places(animals))
        elif whom.within:
            for animal in animals:
                betas = posterior.coefficients(own_level := str(whom._replace(word=animal))).betas
                yield Subject("animal", own_level, betas[:, 0], None, places([animal]))
        elif effect := groups.get(name):
            draws, units = both(effect.variable("beta"))[0], pd.DataFrame(study.units)
            for index, group in enumerate(posterior.draws[effect.dim].to_numpy().tolist()):
                members = places(units["id"][units[effect.by] == group].tolist())
                yield Subject(name, group, draws[:, index], None, members)
        else:
            draws, estimate = both("beta")
            for index in range(len(ids)) if name == "animal" else [ids.index(name)]:
                own = None if estimate is None else estimate[:, index]
                yield Subject("animal", ids[index], draws[:, index], own, np.array([index]))


def joined(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """The rows of all subjects."""
    if not (tables := [table for table in tables if len(table)]):
        raise BayesIssaError(
            "No animal or group of this level has the traits that were given. Leave them out, so "
            "that each has its own, or ask for level='population'."
        )
    table = pd.concat(tables, ignore_index=True).astype({"level": "str", "id": "str"})
    # Rows that improper draws leave empty have a warning of their own.
    if (empty := table["mean"].isna() & (table.get("improper", 0) == 0)).any():
        if empty.all():
            raise BayesIssaError(f"These conditions {_LACKING} {LACKING_ADVICE}")
        warn(EMPTY_ROWS())
    return table
