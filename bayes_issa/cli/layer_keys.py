"""The keys of a model file's [layers]."""

from typing import Annotated

from pydantic import BeforeValidator

from bayes_issa.cli.section import Section, listed


def _layer_table(value: object) -> object:
    return {"path": value} if isinstance(value, str) else value


class LayerSection(Section):
    """For `Layer`."""

    path: str
    band: int | None = None
    nodata: float | None = None
    classes: dict[str, Annotated[list[int], BeforeValidator(listed)]] | None = None
    fill: float | None = None
    crs: str | int | None = None


type LayerEntry = Annotated[LayerSection, BeforeValidator(_layer_table)]
