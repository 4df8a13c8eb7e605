"""Hierarchies that the data could not tell from another, or that the options contradict."""

from bayes_issa.core.errors import BayesIssaError
from bayes_issa.model.design.design import Design
from bayes_issa.model.hierarchy.effects import Hierarchy


def require_estimable(hierarchy: Hierarchy, animals: int, slopes: str) -> None:
    """Refuse a hierarchy for so many `animals`, or one that cannot have the `slopes` asked for."""
    if hierarchy.design.grouping:
        _require_two_levels(hierarchy, hierarchy.design.grouping.name, animals)
    if hierarchy.has_spread:
        _refuse_confounded(hierarchy.design)
    if slopes == "student" and not hierarchy.animals.heavy.any():
        raise BayesIssaError(
            "slopes='student' needs a slope that varies between several animals, with "
            "pooling='partial', other than the step length's. Remove it."
        )


def _require_two_levels(hierarchy: Hierarchy, name: str, animals: int) -> None:
    if animals == 1:
        raise BayesIssaError(
            f"Slopes by '{name}' need several animals, but there is one. To let its parts differ, "
            "give each an id of its own, or use an interaction."
        )
    if not hierarchy.has_spread:
        raise BayesIssaError(
            f"Slopes by '{name}' are part of a hierarchy, which pooling='{hierarchy.pooling}' "
            "turns off. Remove one or the other."
        )
    if not hierarchy.animals.terms.any():
        raise BayesIssaError(
            f"Slopes vary by '{name}' but none by animal, which takes each animal's steps for "
            "more evidence than they are. Add a bar for id, or write herd/id or id/year."
        )


def _refuse_confounded(design: Design) -> None:
    """Refuse slopes whose spread the data cannot tell from a fixed effect's, or from another's."""
    columns = [column.basis for column in design.columns]
    for column in columns:
        if column.block is not None and "animal" in column.depends:
            raise BayesIssaError(
                f"'{column.label}' has a trait, which is the same for all of an animal's steps, so "
                "its slope cannot be correlated with others by animal. Move it out of the bar."
            )
        for name in (tier.name for tier in design.grouping.tiers) if design.grouping else ["id"]:
            rest = {factor for factor in column.factors if factor.variables != (name,)}
            if len(rest) < len(set(column.factors)) and any(
                name in other.blocks and set(other.factors) == rest for other in columns
            ):
                raise BayesIssaError(
                    f"'{column.label}' gives each {name} a fixed slope where it has a random one "
                    "too, and the two cannot be told apart. Remove one of them."
                )
