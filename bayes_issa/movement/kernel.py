"""The selection-free movement kernel: which of its parts a model estimates."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bayes_issa.core.arrays import Floats
from bayes_issa.movement.length_law import LengthLaw, Numbers
from bayes_issa.movement.lengths import FAMILIES, LengthFamily
from bayes_issa.movement.proposals import MOST_VALUES, Empirical, Uniform
from bayes_issa.movement.turns import VonMises

type Lengths = LengthFamily | Uniform | Empirical
type Turns = VonMises | Empirical

LENGTH_TERMS = {name: family.terms for name, family in FAMILIES.items()}
TURN_TERMS = {"vonmises": ("cos_ta_",), "uniform": ()}


@dataclass(frozen=True)
class Kernel:
    """How a step's density in (length, turn) follows from a model's linear predictor.

    The log density is the linear predictor plus the terms in `fixed_coefficients`, on lengths
    of at least `shortest`. It is a density over `listed_lengths` and `listed_turns`, if there are
    any, and otherwise over all lengths and turns.

    Attributes
    ----------
    step_length, turning
        The family whose main terms are among the model's columns, or None.
    fixed_length, fixed_turning
        Where no family is modelled, the distribution that serves as the kernel.
    shortest
        Lengths below this, in metres, cannot occur.
    """

    step_length: str | None = "gamma"
    turning: str | None = "vonmises"
    fixed_length: Lengths | None = None
    fixed_turning: Turns | None = None
    shortest: float = 0.0

    @property
    def family(self) -> type[LengthFamily] | None:
        """The family of lengths that the model estimates."""
        return FAMILIES.get(self.step_length or "")

    @property
    def main_terms(self) -> tuple[str, ...]:
        """The terms that the modelled families bring."""
        return LENGTH_TERMS.get(self.step_length or "", ()) + TURN_TERMS.get(self.turning or "", ())

    @property
    def rate_term(self) -> str | None:
        """That of the kernel's `LengthLaw`. None if the lengths are listed."""
        family = self.family or self.fixed_length
        return getattr(family, "rate_term", None)

    @property
    def fixed_coefficients(self) -> dict[str, float]:
        """Coefficients to add to the model's own, for each slope that `law` and kappa take up."""
        names = [self.rate_term, "log_sl_"] if self.rate_term else []
        names += ["cos_ta_"] if self.listed_turns is None else []
        coefficients = dict.fromkeys(map(str, names), 0.0)
        for fixed in (self.fixed_length, self.fixed_turning):
            coefficients |= getattr(fixed, "coefficients", {})
        return coefficients

    @property
    def listed_lengths(self) -> Floats | None:
        """Equally likely lengths in rising order, for a kernel that is empirical or uniform."""
        if isinstance(self.fixed_length, Uniform):
            shares = (np.arange(MOST_VALUES) + 0.5) / MOST_VALUES
            return self.shortest + shares * (self.fixed_length.longest - self.shortest)
        is_listed = isinstance(self.fixed_length, Empirical)
        return np.array(self.fixed_length.values) if is_listed else None  # type: ignore[union-attr]

    @property
    def listed_turns(self) -> Floats | None:
        """Equally likely turns in rising order, for a kernel that is empirical."""
        fixed = self.fixed_turning
        return np.array(fixed.values) if isinstance(fixed, Empirical) else None

    def law(self, slopes: Mapping[str, Numbers]) -> LengthLaw:
        """The lengths that follow from the whole coefficients, `fixed_coefficients` included."""
        term = str(self.rate_term)
        return LengthLaw(term, 1 + slopes["log_sl_"], -slopes[term], self.shortest)
