"""Whether a fit can be trusted, in words."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

from bayes_issa.core.findings import Finding
from bayes_issa.fit.fit import Fit
from bayes_issa.report.parts import Part

_SEVERITIES = ("problem", "caution", "note")
_FINE = {"nuts": "The sampler converged", "laplace": "The approximation passed its checks"}


@dataclass(frozen=True)
class Verdict:
    """A headline, the sampler's `problems`, and the other `cautions`, each sentence once."""

    tone: str
    headline: str
    problems: list[str]
    cautions: list[str]


def ranked(findings: Iterable[Finding]) -> list[Finding]:
    """The most severe first, and otherwise as they come."""
    return sorted(findings, key=lambda finding: _SEVERITIES.index(finding.severity))


def judge(fit: Fit, warnings: Sequence[str], checks: Collection[Part]) -> Verdict:
    """Weigh the fit's diagnosis, the warnings of the run and what the checks found."""
    diagnosis = fit.diagnose()
    problems = [sentence for sentence in diagnosis if sentence not in fit.posterior.study.cautions]
    caveats = [part.caveat for part in checks if part.caveat]
    cautions = [s for s in dict.fromkeys([*diagnosis, *warnings, *caveats]) if s not in problems]
    method = "approximation" if fit.posterior.method == "laplace" else "sampler"
    fine = _FINE.get(fit.posterior.method, "The likelihood was maximised")
    # Only the reader can pass or fail a lineup.
    made = [part for part in checks if not part.missing and (part.findings or not part.answer)]
    fired, broken = sum(bool(part.findings) for part in made), any(p.broken for p in checks)
    if problems:
        tone, headline = "bad", f"Do not rely on this fit yet: the {method} failed its checks."
    elif fired:
        tone = "mixed"
        which = f"{fired} of {len(made)} checks" if made[1:] else "the one check"
        headline = f"{fine}, but {which} of the model found something."
    elif cautions or broken:
        tone, headline = "mixed", f"{fine}, but read the cautions before you go on."
    elif made:
        tone, headline = "good", f"{fine}, and the checks that were run found nothing."
    else:
        tone, headline = "good", f"{fine}, and nothing raised a warning. The model was not checked."
    return Verdict(tone, headline, problems, cautions)
