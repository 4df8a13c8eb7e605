"""Write the page of warnings from their kinds. It is kept in git, to read without a build."""

import importlib
import pkgutil
import re
from itertools import groupby
from pathlib import Path
from string import Formatter

import bayes_issa
from bayes_issa.core.findings import KINDS, OPTION, FindingKind

PAGE = Path(__file__).parent.parent / "reference/warnings.md"
_OPENING = """<!-- Made by docs/sphinx/warnings_page.py. Edit the FindingKind in the source. -->

# Warnings

A warning means that a result needs a second look. It says what was found and what to do, and ends
with a code in brackets. This page has each code with its opening words, and in italics the limit
that sets it off or what else you may need to know.

A *caution* means that a number may be wrong, and a *note* that none changes. With a *problem*, do
not use the result until you have mended it.

In Python, `fit.diagnose()` and a [check's](../how_to/checking.md) `attrs["findings"]` list the same
kinds, each a `Finding` with its `code`, its `severity` and what it `affects`. A script can stop at
any warning but those that it expects:

```python
import warnings

warnings.simplefilter("error", bi.BayesIssaWarning)
warnings.filterwarnings("ignore", r".*\\[no-workers\\]")
```
"""
_TITLES = {
    "data": "Data",
    "coefficients": "Coefficients",
    "effects": "Effects",
    "paths": "Paths",
    "map": "Maps",
    "checks": "Checks",
    "run": "Commands and clusters",
}
_WORST_FIRST = ("problem", "caution", "note")


def all_kinds() -> list[FindingKind]:
    for module in pkgutil.walk_packages(bayes_issa.__path__, "bayes_issa."):
        if not module.name.endswith("__main__"):
            importlib.import_module(module.name)
    return sorted(KINDS.values(), key=lambda kind: (_WORST_FIRST.index(kind.severity), kind.code))


def _words(template: str) -> str:
    """With … for each value, and options as Python has them."""
    parts = Formatter().parse(OPTION.sub(r"`\2=\3`", template))
    text = "".join(words + "…" * (field is not None) for words, field, _, _ in parts)
    return re.sub(r"…[ …]*…", "…", text).strip()


def _entry(kind: FindingKind) -> str:
    """The user has the whole message, so only a problem's is repeated."""
    says = _words(f"{kind.says} {kind.advice}")
    if kind.severity != "problem":
        says = re.split(r"(?<=\.) ", _words(kind.says))[0]
    when = kind.when and f" *{_words(kind.when).rstrip('.')}.*"
    return f"- `{kind.code}`: {says}{when}"


def page() -> str:
    kinds, parts = all_kinds(), [_OPENING]
    for affects, title in _TITLES.items():
        parts.append(f"## {title}\n")
        mine = (kind for kind in kinds if kind.affects == affects)
        for severity, some in groupby(mine, lambda kind: kind.severity):
            parts += [f"**{severity.title()}s**\n", "\n".join(map(_entry, some)) + "\n"]
    return "\n".join(parts)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
