"""The tentative distributions that controls are drawn from (Appendix S4, sections 3 and 4)."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from bayes_issa.core.arrays import Floats, Ints
from bayes_issa.core.errors import BayesIssaError, require_choice
from bayes_issa.movement.kernel import Kernel, Lengths, Turns
from bayes_issa.movement.lengths import FAMILIES, LengthFamily
from bayes_issa.movement.naming import LENGTH_PARAMETERS, lengths_from, turns_from
from bayes_issa.movement.proposals import Empirical, Uniform
from bayes_issa.movement.tentative_fit import fit_lengths
from bayes_issa.movement.turns import VonMises, draw_von_mises, fit_von_mises

# With fewer steps an animal's own fit follows its data so closely that it biases the estimates.
FEWEST_STEPS_FOR_OWN_FIT = 50

TENTATIVE_COLUMNS = tuple(f"tentative_{name}_" for name in (*LENGTH_PARAMETERS, "kappa"))
SHORTEST_COLUMN = "tentative_shortest_"
FLOOR_COLUMN = "tentative_min_length_"
# Which parts are the observed distribution: "lengths", "turns" or "lengths and turns".
EMPIRICAL_COLUMN = "tentative_empirical_"
GROUP_COLUMN = "tentative_group_"
PROPOSAL_COLUMNS = (
    *TENTATIVE_COLUMNS,
    SHORTEST_COLUMN,
    FLOOR_COLUMN,
    EMPIRICAL_COLUMN,
    GROUP_COLUMN,
)


@dataclass(frozen=True)
class Proposal:
    """One distribution of lengths and one of turns."""

    lengths: Lengths
    turns: Turns

    @property
    def coefficients(self) -> dict[str, float]:
        """The log density as coefficients of step attributes. An empirical part has none."""
        return getattr(self.lengths, "coefficients", {}) | getattr(self.turns, "coefficients", {})

    def fill(self, kernel: Kernel) -> Kernel:
        """Make this proposal the kernel wherever no family is modelled."""
        return replace(
            kernel,
            fixed_length=None if kernel.step_length else self.lengths,
            fixed_turning=None if kernel.turning else self.turns,
        )

    def draw(self, rng: np.random.Generator, size: int, shortest: float) -> tuple[Floats, Floats]:
        """Draw lengths of at least `shortest`, and turns."""
        match self.lengths:
            case Empirical(values):
                lengths = rng.choice(values, size)
            case Uniform(longest):
                lengths = longest - (longest - shortest) * rng.random(size)
            case family:
                lengths = family.law(shortest).draw(rng, size)
        if isinstance(self.turns, Empirical):
            return lengths, rng.choice(self.turns.values, size)
        return lengths, draw_von_mises(self.turns, rng, size)

    def to_data(self) -> dict[str, Any]:
        """What JSON can store."""
        return asdict(self)

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> Self:
        """The inverse of `to_data`."""
        return cls(lengths_from(data["lengths"]), turns_from(data["turns"]))

    def table_row(self) -> dict[str, float | str]:
        """Its columns in a table. An empirical distribution is that of the table's used steps."""
        row: dict[str, float | str] = {}
        parts = {"lengths": self.lengths, "turns": self.turns}
        for part in parts.values():
            if not isinstance(part, Empirical):
                row |= {f"tentative_{name}_": value for name, value in asdict(part).items()}
        empirical = [name for name, part in parts.items() if isinstance(part, Empirical)]
        return row | ({EMPIRICAL_COLUMN: " and ".join(empirical)} if empirical else {})


@dataclass(frozen=True)
class Tentative:
    """The proposals, on lengths of at least `shortest`.

    Attributes
    ----------
    by_animal
        Each animal's. If it has several, the fit to all its steps.
    by_group
        Empty unless an animal has several. The strata's `GROUP_COLUMN` then names each one's.
    floor
        Shorter lengths were raised to this.
    """

    by_animal: Mapping[str, Proposal]
    pooled: Proposal
    shortest: float = 0.0
    by_group: Mapping[str, Proposal] = field(default_factory=dict)
    floor: float = 0.0

    def of_strata(self, strata: pd.DataFrame) -> tuple[list[Proposal], Ints]:
        """The proposals that these strata were drawn from, and each one's index among them."""
        index, keys = pd.factorize(strata[GROUP_COLUMN if self.by_group else "id"])
        return [(self.by_group or self.by_animal)[key] for key in keys], index

    def table(self, strata: pd.DataFrame) -> pd.DataFrame:
        """The columns that state each stratum's proposal."""
        proposals, index = self.of_strata(strata)
        table = pd.DataFrame([proposal.table_row() for proposal in proposals]).iloc[index]
        limits = {SHORTEST_COLUMN: self.shortest} | (
            {FLOOR_COLUMN: self.floor} if self.floor else {}
        )
        return table.set_axis(strata.index).assign(**limits)

    def to_data(self) -> dict[str, Any]:
        """What JSON can store."""
        return asdict(self)

    @classmethod
    def from_data(cls, data: Mapping[str, Any]) -> Self:
        """The inverse of `to_data`."""
        by_animal, by_group = (
            {key: Proposal.from_data(proposal) for key, proposal in data[name].items()}
            for name in ("by_animal", "by_group")
        )
        pooled = Proposal.from_data(data["pooled"])
        return cls(by_animal, pooled, data["shortest"], by_group, data.get("floor", 0.0))


@dataclass(frozen=True)
class Fitter:
    """How to get a proposal from steps: a family to fit, by its name, or a ready distribution."""

    step_length: str | LengthFamily | Uniform = "gamma"
    turning: str | VonMises = "vonmises"
    shortest: float = 0.0
    floor: float = 0.0

    def __post_init__(self) -> None:
        if not isinstance(self.step_length, LengthFamily | Uniform):
            require_choice("step_length", self.step_length, [*FAMILIES, "uniform", "empirical"])
        if not isinstance(self.turning, VonMises):
            require_choice("turning", self.turning, ["vonmises", "uniform", "empirical"])
        if self.longest <= max(self.shortest, self.floor):
            raise BayesIssaError(
                f"step_length={self.step_length!r} ends before the shortest length, "
                f"{max(self.shortest, self.floor):g} m. Give a longer one."
            )

    @property
    def longest(self) -> float:
        """No control can be longer."""
        return self.step_length.longest if isinstance(self.step_length, Uniform) else np.inf

    def fit(self, steps: pd.DataFrame) -> Proposal:
        """Fit the columns sl_ and ta_."""
        return Proposal(self._lengths(steps["sl_"].to_numpy()), self._turns(steps["ta_"].dropna()))

    def tentative(self, steps: pd.DataFrame, groups: pd.Series) -> Tentative:
        """Fit each group of steps, or give it the pooled fit if it has few."""
        pooled = self.fit(steps)

        def fit(some: pd.DataFrame) -> Proposal:
            count = len(some) if self.turning == "uniform" else some["ta_"].count()
            return self.fit(some) if FEWEST_STEPS_FOR_OWN_FIT <= count < len(steps) else pooled

        by_group = {str(group): fit(own) for group, own in steps.groupby(groups)}
        memberships = groups.groupby(steps["id"]).unique()
        if all(len(own) == 1 for own in memberships):
            by_animal = {str(animal): by_group[own[0]] for animal, own in memberships.items()}
            return Tentative(by_animal, pooled, self.shortest, floor=self.floor)
        by_animal = {str(animal): fit(own) for animal, own in steps.groupby("id")}
        return Tentative(by_animal, pooled, self.shortest, by_group, self.floor)

    def _lengths(self, lengths: Floats) -> Lengths:
        if not isinstance(self.step_length, str):
            return self.step_length
        if self.step_length == "empirical":
            return Empirical.of(lengths)
        if self.step_length == "uniform":
            return Uniform(float(lengths.max()))
        return fit_lengths(FAMILIES[self.step_length], lengths, self.shortest, self.floor)

    def _turns(self, turns: pd.Series) -> Turns:
        if not isinstance(self.turning, str):
            return self.turning
        if self.turning == "empirical":
            return Empirical.of(turns.to_numpy())
        return VonMises(0) if self.turning == "uniform" else fit_von_mises(np.cos(turns.to_numpy()))
