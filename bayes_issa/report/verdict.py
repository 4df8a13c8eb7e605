"""Whether a fit can be trusted, in words."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

from bayes_issa.core.findings import Finding
from bayes_issa.fit.posterior.posterior import Posterior
from bayes_issa.report.discretion import discreet
from bayes_issa.report.parts import Part

_SEVERITIES = ("problem", "caution", "note")
_FINE = {"sampler": "The sampler converged", "approximation": "The approximation passed its checks"}


@dataclass(frozen=True)
class Verdict:
    """A headline, the sampler's `problems`, and the other `cautions`: each once, by severity."""

    tone: str
    headline: str
    problems: list[Finding]
    cautions: list[str]


def ranked(findings: Iterable[Finding]) -> list[Finding]:
    """The most severe first, and otherwise as they come."""
    return sorted(findings, key=lambda finding: _SEVERITIES.index(finding.severity))


def judge(posterior: Posterior, warnings: Sequence[Finding], checks: Collection[Part]) -> Verdict:
    """Weigh the fit's findings, the warnings of the run and what the checks found."""
    sampled = posterior.sampler_findings
    problems = ranked(finding for finding in sampled if finding.affects == "coefficients")
    caveats = [part.caveat for part in checks if part.caveat]
    every = [*problems, *ranked([*sampled, *posterior.study.findings, *warnings]), *caveats]
    # One finding may come both whole from the fit, and without its places from a file.
    shown = {discreet(each): each for each in every}
    cautions = list(shown.values())[len(problems) :]
    method = "approximation" if posterior.method == "laplace" else "sampler"
    fine = _FINE[method] if not posterior.is_classical else "The likelihood was maximised"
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
