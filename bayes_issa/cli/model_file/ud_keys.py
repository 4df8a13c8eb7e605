"""The keys of a model file's [ud]: the map's own options, and what ``run`` makes of the map."""

from dataclasses import Field as Option
from dataclasses import fields
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import BeforeValidator, Field, create_model

from bayes_issa.cli.model_file.section import Section, listed
from bayes_issa.space_use.maps.options import MapOptions


class _Products(Section):
    isopleths: Annotated[list[float], BeforeValidator(listed)] = Field(default=[0.5, 0.95])
    """The shares of use that `run` outlines. `[]` for none."""
    zones: str | None = None
    """A layer or a file of zones, whose shares of use `run` tabulates."""
    zones_by: str | None = None
    """The attribute that names the zones."""
    keep_draws: bool = False
    """Whether `run` also writes every draw's map, as `ud.nc`."""


def _key(option: Option[Any]) -> tuple[Any, Any]:
    kind: Any = option.metadata["file_type"] or option.type
    kind = Annotated[kind, BeforeValidator(listed)] if kind == list[str] else kind
    return kind | None, Field(option.default, description=option.metadata["file_text"])


PRODUCT_KEYS = tuple(_Products.model_fields)

if TYPE_CHECKING:  # the map's own keys are read with `given`
    UdSection = _Products
else:
    UdSection = create_model(
        "UdSection",
        __base__=_Products,
        __doc__="For `Fit.ud`, and with `PRODUCT_KEYS` for what ``run`` makes of the map.",
        **{one.name: _key(one) for one in fields(MapOptions) if one.metadata["in_file"]},
    )
