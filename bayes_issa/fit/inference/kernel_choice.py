"""The movement families that a model takes, given those that its controls were drawn from."""

from bayes_issa.core.errors import BayesIssaError
from bayes_issa.data.covariates.step_table import StepTable
from bayes_issa.movement.kernel import Kernel
from bayes_issa.movement.lengths import LengthFamily
from bayes_issa.movement.proposals import Empirical


def choose_kernel(strata: StepTable, step_length: str | None, turning: str | None) -> Kernel | None:
    """Resolve ``"auto"``. None if it is not known what the controls were drawn from."""
    if strata.tentative is None:
        return None
    drawn = strata.tentative.pooled
    families = []
    for option, asked, proposal, usual in (
        ("step_length", step_length, drawn.lengths, "gamma"),
        ("turning", turning, drawn.turns, "vonmises"),
    ):
        if not isinstance(proposal, Empirical):
            own = proposal.name if isinstance(proposal, LengthFamily) else usual
            families.append(own if asked == "auto" else asked)
        elif asked in ("auto", None):
            families.append(None)
        else:
            raise BayesIssaError(
                f"{option}='{asked}' needs the density that the controls were drawn from, but "
                f"empirical ones have none. Leave it out, or draw them with {option}='{asked}'."
            )
    return drawn.fill(Kernel(families[0], families[1], shortest=strata.tentative.shortest))
