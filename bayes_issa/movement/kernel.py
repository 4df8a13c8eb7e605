"""The selection-free movement kernel: which of its parts a model estimates."""

from dataclasses import dataclass

from bayes_issa.movement.gamma import Gamma
from bayes_issa.movement.von_mises import VonMises

LENGTH_TERMS = {"gamma": ("sl_", "log_sl_")}
TURN_TERMS = {"vonmises": ("cos_ta_",)}


@dataclass(frozen=True)
class Kernel:
    """How a step's density in (length, turn) follows from a model's linear predictor.

    The log density is the linear predictor plus the terms in `fixed_coefficients`, on lengths
    of at least `shortest`.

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
    fixed_length: Gamma | None = None
    fixed_turning: VonMises | None = None
    shortest: float = 0.0

    @property
    def main_terms(self) -> tuple[str, ...]:
        """The terms that the modelled families bring."""
        return LENGTH_TERMS.get(self.step_length or "", ()) + TURN_TERMS.get(self.turning or "", ())

    @property
    def fixed_coefficients(self) -> dict[str, float]:
        """Coefficients of sl_, log_sl_ and cos_ta_ to add to the model's own."""
        coefficients = {"sl_": 0.0, "log_sl_": 0.0, "cos_ta_": 0.0}
        for fixed in (self.fixed_length, self.fixed_turning):
            coefficients |= fixed.coefficients if fixed else {}
        return coefficients
