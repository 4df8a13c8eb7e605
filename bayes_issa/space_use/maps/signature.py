"""Declare an option once, and give it to each method that takes it."""

import functools
import inspect
import textwrap
from collections.abc import Callable
from dataclasses import field, fields
from typing import Any, Protocol

import xarray as xr

from bayes_issa.core.errors import suggestion
from bayes_issa.data.habitat.landscape import Landscape

_AFTER_PARAMETERS = "\n\nReturns\n"


def option(
    default: Any,
    text: str,
    check: Callable[[str, Any], object] | None = None,
    *,
    file_type: Any = None,
    file_text: str | None = None,
    in_file: bool = True,
) -> Any:
    """A dataclass's field, with its text for the manual. `check` takes its name and value.

    `file_type` and `file_text` are for a model file, where they differ.
    """
    about = {"text": text, "check": check, "file_type": file_type, "in_file": in_file}
    return field(default=default, metadata=about | {"file_text": file_text or text})


class MapMethod[**P](Protocol):
    """A method that takes a landscape, and options as keywords."""

    def __call__(self, land: Landscape, *args: P.args, **kwargs: P.kwargs) -> xr.Dataset:
        """Compute the map."""


def with_options[**P, T](
    options: Callable[P, T],
) -> Callable[[Callable[[Any, Landscape, T], xr.Dataset]], MapMethod[P]]:
    """Turn ``method(self, land, options)`` into one that takes each option as a keyword.

    The options join its signature, and the end of its docstring's Parameters.
    """
    keywords = inspect.signature(options).parameters
    texts = "".join(
        f"\n{one.name}\n{textwrap.indent(textwrap.fill(one.metadata['text'], 88), '    ')}"
        for one in fields(options)  # type: ignore[arg-type]
    )

    def decorate(method: Callable[[Any, Landscape, T], xr.Dataset]) -> Any:
        @functools.wraps(method)
        def call(self: Any, land: Landscape, *args: P.args, **given: P.kwargs) -> xr.Dataset:
            if args:
                raise TypeError(f"{method.__qualname__}() takes all but land as keywords.")
            if unknown := [name for name in given if name not in keywords]:
                raise TypeError(
                    f"{method.__qualname__}() has no argument '{unknown[0]}'. "
                    f"{suggestion(unknown[0], keywords)}"
                )
            return method(self, land, options(*args, **given))

        own = inspect.signature(method)
        *leading, _ = own.parameters.values()
        vars(call)["__signature__"] = own.replace(parameters=[*leading, *keywords.values()])
        before, heading, after = (inspect.getdoc(method) or "").partition(_AFTER_PARAMETERS)
        call.__doc__ = before + texts + heading + after
        return call

    return decorate
