"""What all tables of a model file have in common."""

from typing import Any

from pydantic import BaseModel, ConfigDict


def listed(value: object) -> object:
    """Take a lone value for a list of one."""
    return value if isinstance(value, list) else [value]


class Section(BaseModel):
    """A table of the file. Its keys' docstrings are their entries in the manual."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, strict=True, use_attribute_docstrings=True
    )

    def given(self, *names: str, without: tuple[str, ...] = ()) -> dict[str, Any]:
        """The keys that the file sets, as keyword arguments: all, or those among `names`."""
        keys = self.model_fields_set.intersection(names or self.model_fields_set)
        return {key: getattr(self, key) for key in keys.difference(without)}
