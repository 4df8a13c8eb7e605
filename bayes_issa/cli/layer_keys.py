"""The keys of a model file's [layers]."""

from typing import Annotated

from pydantic import BeforeValidator, Discriminator, Tag

from bayes_issa.cli.section import Section, listed


def _layer_table(value: object) -> object:
    return {"path": value} if isinstance(value, str) else value


def _target_kind(value: object) -> str:
    return "features" if isinstance(value, dict) else "classes"


class FeaturesSection(Section):
    """For `Features`."""

    path: str
    layer: str | None = None
    where: str | None = None
    crs: str | int | None = None


type TargetEntry = Annotated[
    Annotated[FeaturesSection, Tag("features")]
    | Annotated[list[str | int], BeforeValidator(listed), Tag("classes")],
    Discriminator(_target_kind),
]


class LayerSection(Section):
    """For `Layer` and its methods. `source` names an earlier layer, in place of `path`."""

    path: str | None = None
    source: str | None = None
    band: int | None = None
    nodata: float | None = None
    classes: dict[str, Annotated[list[int], BeforeValidator(listed)]] | None = None
    fill: float | None = None
    crs: str | int | None = None
    terrain: str | None = None
    height_unit: str | None = None
    indicator: TargetEntry | None = None
    distance_to: TargetEntry | None = None
    signed: bool | None = None
    strict: bool | None = None
    mean_within: float | None = None
    min_cover: float | None = None


type LayerEntry = Annotated[LayerSection, BeforeValidator(_layer_table)]
