"""Say where the Python arguments that an error names go in a model file."""

import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager

from bayes_issa.cli.model_file.schema import SECTIONS
from bayes_issa.core.errors import BayesIssaError, quoted

# Within a call or quotes, such as distance_to(x=1, y=2), an argument is no key.
_ARGUMENT = re.compile(r"\w+\([^()]*\)|(?<!\w)'[^']*'|(\w+)=(?!=)")


@contextmanager
def naming_keys(table: str, among: Collection[str] | None = None) -> Iterator[None]:
    """Have errors place their arguments: in `table`, unless they name another table's function.

    `among` holds the keys of the table that apply here, if not all do.
    """
    try:
        yield
    except BayesIssaError as error:
        text, homes = str(error), dict[str, list[str]]()
        for key in filter(None, _ARGUMENT.findall(text)):
            tables = [name for name in SECTIONS if key in SECTIONS[name].model_fields]
            own = [table] if table in tables and (among is None or key in among) else []
            if len(found := [name for name in tables if _is_named(name, text)] or own) == 1:
                homes.setdefault(found[0], []).append(key)
        if not homes or "model file" in text:
            raise
        places = ", and ".join(f"{quoted(keys)} under [{home}]" for home, keys in homes.items())
        text = re.sub(r"=(True|False)\b", lambda value: value[0].lower(), text)
        raise BayesIssaError(f"{text} The model file takes {places}.") from error


def _is_named(table: str, text: str) -> bool:
    """A table's docstring names the functions that it is for."""
    return any(call in text for call in re.findall(r"`(\w+_\w+)`", SECTIONS[table].__doc__ or ""))
