"""Write docs/warnings.md from the kinds of finding. It is kept in git, to read without a build."""

import importlib
import pkgutil
import re
from pathlib import Path
from string import Formatter

import bayes_issa
from bayes_issa.core.findings import KINDS, OPTION, FindingKind

PAGE = Path(__file__).parent.parent / "warnings.md"
_OPENING = """<!-- Made by docs/sphinx/warnings_page.py. Edit the FindingKind in the source. -->

# Warnings

A warning means that the result needs a second look. It does not stop the work. Each ends with a
code in brackets, by which you can find it here. Commands give its advice in a model file's keys,
and repeat it in the report.

| Severity | Meaning |
|---|---|
| note | No number changes |
| caution | A number may be wrong |
| problem | Do not use the result until you have mended this |

In Python, `fit.diagnose()` and a [check's](checking.md) `attrs["findings"]` list the same kinds.
Each is a `Finding`: a sentence with a `code`, a `severity` and what it `affects`. A script can stop
at any warning but those that it expects:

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


def _cell(template: str) -> str:
    """With … for each value, and options as Python has them."""
    parts = Formatter().parse(OPTION.sub(r"`\2=\3`", template))
    text = "".join(words + "…" * (field is not None) for words, field, _, _ in parts)
    return re.sub(r"…[ …]*…", "…", text).replace("|", r"\|").strip()


def _row(kind: FindingKind) -> str:
    when = kind.when and f" *{_cell(kind.when).rstrip('.')}.*"
    return f"| `{kind.code}`, {kind.severity} | {_cell(kind.says)}{when} | {_cell(kind.advice)} |"


def page() -> str:
    kinds, sections = all_kinds(), []
    for affects, title in _TITLES.items():
        rows = "\n".join(_row(kind) for kind in kinds if kind.affects == affects)
        sections.append(f"## {title}\n\n| Code | It says | Do this |\n|---|---|---|\n{rows}\n")
    return "\n".join([_OPENING, *sections])


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
