"""What was available to an animal: a mean over the ends of its controls.

It looks up the other kinds, and so stands above their folder.
"""

from typing import Self

import numpy as np
import pandas as pd

from bayes_issa.core.arrays import Floats
from bayes_issa.core.errors import BayesIssaError
from bayes_issa.data.covariates.base import Covariate
from bayes_issa.data.covariates.lookup import find_covariate
from bayes_issa.data.covariates.registry import covariate_named
from bayes_issa.data.covariates.step_table import StepTable
from bayes_issa.expressions.parse import read_call, require_call
from bayes_issa.expressions.tree import Expression, amount_names, evaluate_checked, variable_names
from bayes_issa.expressions.values import Classes, refuse_not_finite


class Availability(Covariate):
    """``availability(...)``, a trait. Fitted strata hold it, so a part of them has the whole's."""

    source, needs, is_derived = "column", ("column",), True

    @classmethod
    def named(cls, name: str) -> Self | None:
        call = read_call(name)
        return cls(name, "animal") if call and call.function == "availability" else None

    def layers_as_numbers(self) -> list[str]:
        amounts = map(covariate_named, amount_names(self._averaged))
        return [layer for covariate in amounts for layer in covariate.layers_as_numbers()]

    def compute(self, table: StepTable) -> Floats:
        averaged = table.spelt_out(self._averaged)
        parts = [find_covariate(table, name) for name in variable_names(averaged)]
        if {part.depends for part in parts} != {"end"}:
            raise BayesIssaError(
                f"'{self.name}' is a mean over the ends of an animal's controls, so it takes only "
                "layers at the step's end, as in availability(elev) or "
                "availability(cover == 'forest')."
            )
        inputs = {part.name: part.values(table) for part in parts}
        values = evaluate_checked(averaged, inputs)
        if isinstance(values, Classes):
            raise BayesIssaError(
                f"'{self.name}' averages classes. Name the one whose share you want, as in "
                f"availability({parts[0].name} == '{values.levels[-1]}')."
            )
        counted = ~table.used
        for value in inputs.values():
            counted &= ~np.isnan(value.codes if isinstance(value, Classes) else value)
        numbers, animal = np.asarray(values)[counted], table.animal[table.stratum]
        refuse_not_finite(self.name, numbers)
        means = pd.Series(numbers).groupby(animal[counted]).mean()
        return means.reindex(range(len(table.animals))).to_numpy()[animal]

    @property
    def _averaged(self) -> Expression:
        return require_call(self.name).inner or ()
