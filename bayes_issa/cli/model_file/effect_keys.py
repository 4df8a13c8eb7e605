"""The keys of a model file's [effects.NAME]."""

from typing import Annotated, Any

from pydantic import BeforeValidator

from bayes_issa.cli.model_file.section import Section, listed

ARGUMENTS = {"log_rss": ("x1", "x2", "level"), "movement": ("at", "level"), "summary": ()}
STATE_TABLES = {"time_budget": ("level",), "transitions": ("at", "level"), "bouts": ("at", "level")}
ARGUMENTS |= STATE_TABLES
CONTRAST_KEYS = ("by", "reference", "ratio", "prob")


class EffectSection(Section):
    """For `draws_of` and, with ``by``, for `contrast`."""

    of: str
    """The table: `"log_rss"`, `"movement"`, `"summary"` or, with states, `"time_budget"`,
    `"transitions"` or `"bouts"`."""
    x1: dict[str, Any] | None = None
    """For log-RSS, the step and its conditions, as in `{ cover = "forest", night = [0, 1] }`."""
    x2: dict[str, Any] | None = None
    """The step that it is compared with. By default the typical one."""
    at: dict[str, Any] | None = None
    """For movement, transitions and bouts, the conditions."""
    level: Annotated[list[str | int] | None, BeforeValidator(listed)] = None
    """One or several levels or ids."""
    by: str | None = None
    """The label whose values are contrasted, such as `"night"`, `"id"` or `"state"`."""
    reference: str | float | None = None
    """The value that the others are set against. By default the first."""
    ratio: bool | None = None
    """Give ratios, and not differences."""
    prob: float | None = None
    """The probability of the intervals."""
