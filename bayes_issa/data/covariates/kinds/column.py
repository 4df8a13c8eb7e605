"""A column of the user's own."""

from typing import Self

from bayes_issa.data.covariates.base import Covariate


class DataColumn(Covariate):
    """Only the data know its values. Maps and paths can be given one of time, or a trait."""

    source, needs = "column", ("column",)

    @classmethod
    def named(cls, name: str) -> Self:
        return cls(name, "animal")


def trait(name: str) -> Covariate:
    """A value for each animal, which a walk is given."""
    return DataColumn(name, "animal")
