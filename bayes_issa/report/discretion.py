"""Word all that is drawn and written for a page: without coordinates, in the reader's terms."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from bayes_issa.checks.parts.fitted import posterior_of
from bayes_issa.core.findings import Finding
from bayes_issa.fit.fit import Fit
from bayes_issa.fit.posterior.whereabouts import Whereabouts

# Any plot may print a term or draw the ground, and those of `bi.plot` keep their coordinates.
_HIDDEN: ContextVar[Whereabouts | None] = ContextVar("hidden", default=None)
_MODEL_FILE = ContextVar("model_file", default=False)


@contextmanager
def discretion(fit: Fit, *, coordinates: bool, model_file: bool = False) -> Iterator[None]:
    """Within this, parts and pages do not tell where the animals were, unless `coordinates`.

    With `model_file`, they give a finding's advice in that file's keys.
    """
    study = posterior_of(fit, "A report").study
    places = _HIDDEN.set(None if coordinates else Whereabouts.of(study))
    terms = _MODEL_FILE.set(model_file)
    try:
        yield
    finally:
        _HIDDEN.reset(places)
        _MODEL_FILE.reset(terms)


def hidden() -> Whereabouts | None:
    """What must not be shown, if anything."""
    return _HIDDEN.get()


def discreet(text: str) -> str:
    """A sentence or a label as the reader may see it. A finding ends with its code."""
    if isinstance(text, Finding):
        text = f"{text.in_model_file if _MODEL_FILE.get() else text} [{text.code}]"
    return places.without_places(text) if (places := hidden()) else text


def screened(finding: Finding) -> Finding:
    """A finding to store beside a page, which must tell no more than the page."""
    data = finding.to_data()
    texts = {
        name: discreet(data[name]) for name in ("text", "in_model_file", "advice", "file_advice")
    }
    return Finding.from_data(data | texts)


def told(finding: Finding) -> tuple[str, str]:
    """What is amiss, and the next step, in the reader's terms."""
    whole, step = str(finding), finding.advice
    if _MODEL_FILE.get():
        whole, step = finding.in_model_file, finding.file_advice
    return whole.removesuffix(step).strip(), step
