"""Whether a fit can be trusted, in words."""

from collections.abc import Sequence
from dataclasses import dataclass

from bayes_issa.inference.fit import Fit

_FINE = {"nuts": "The sampler converged", "laplace": "The approximation passed its checks"}


@dataclass(frozen=True)
class Verdict:
    """A headline, the sampler's `problems`, and the other `cautions`, each sentence once."""

    tone: str
    headline: str
    problems: list[str]
    cautions: list[str]


def judge(fit: Fit, warnings: Sequence[str]) -> Verdict:
    """Weigh the fit's diagnosis and the warnings of the run."""
    diagnosis = fit.diagnose()
    problems = [sentence for sentence in diagnosis if sentence not in fit._study.cautions]
    cautions = [s for s in dict.fromkeys([*diagnosis, *warnings]) if s not in problems]
    method = "approximation" if fit._method == "laplace" else "sampler"
    fine = _FINE.get(fit._method, "The likelihood was maximised")
    if problems:
        tone, headline = "bad", f"Do not rely on this fit yet: the {method} failed its checks."
    elif cautions:
        tone, headline = "mixed", f"{fine}, but read the cautions before you go on."
    else:
        tone, headline = "good", f"{fine}, and nothing raised a warning."
    return Verdict(tone, headline, problems, cautions)
