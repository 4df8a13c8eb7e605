"""What the commands say while they work, on standard error."""

import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from bayes_issa.core.errors import BayesIssaError, BayesIssaWarning
from bayes_issa.core.findings import Finding


def say(text: str) -> None:
    """Report on the work. Standard output is kept for results."""
    print(text, file=sys.stderr, flush=True)


@contextmanager
def shown_findings() -> Iterator[list[Finding]]:
    """Print each finding once, in a model file's terms and with its code, and collect them."""
    seen: list[Finding] = []
    with warnings.catch_warnings():
        warnings.simplefilter("always", BayesIssaWarning)
        show_others = warnings.showwarning

        def show(message: Warning | str, category: type[Warning], *where: Any) -> None:
            if not isinstance(message, BayesIssaWarning):
                show_others(message, category, *where)
            elif (finding := message.args[0]) not in seen:
                seen.append(finding)
                say(f"Warning: {finding.in_model_file} [{finding.code}]")

        warnings.showwarning = show  # type: ignore[assignment]
        yield seen


@contextmanager
def naming_flags(keywords: Sequence[str]) -> Iterator[None]:
    """Have errors name the command's options, in place of these keywords of Python."""
    try:
        yield
    except BayesIssaError as error:
        keyword = rf"(?<!\S)({'|'.join(keywords)})=(?=([\w'\"-])?)"
        raise BayesIssaError(re.sub(keyword, _flag, str(error))) from error


def _flag(keyword: re.Match[str]) -> str:
    """The equals sign stays only before a value."""
    return f"--{keyword[1].replace('_', '-')}{'=' if keyword[2] else ''}"
