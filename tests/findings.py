"""Expect or ignore findings by their codes."""

from contextlib import contextmanager

import pytest

import bayes_issa as bi


def coded(findings, code, **values):
    """The findings with this code and these values. A text need only be part of its value."""

    def has(found, wanted):
        return wanted in str(found) if isinstance(wanted, str) else found == wanted

    return [
        finding
        for finding in findings
        if finding.code == code and all(has(finding.values[k], v) for k, v in values.items())
    ]


@contextmanager
def finds(code, **values):
    """Expect a warning with this code and these values. Those with other codes are passed on."""
    with pytest.warns(bi.BayesIssaWarning, match=rf"\[{code}\]$") as caught:
        yield
    found = [one.message.args[0] for one in caught if str(one.message).endswith(f"[{code}]")]
    assert coded(found, code, **values), [finding.values for finding in found]


def ignoring(*codes):
    """Mark a test in which these findings are no errors."""
    return pytest.mark.filterwarnings(*(rf"ignore:(?s).*\[{code}\]$" for code in codes))
