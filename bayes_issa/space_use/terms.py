"""Sort a design's columns into the parts of the redistribution kernel (Eq. 1)."""

from dataclasses import dataclass

from bayes_issa.core.errors import BayesIssaError, quoted
from bayes_issa.design.columns import Column, Factor
from bayes_issa.design.design import Design
from bayes_issa.movement.kernel import Kernel

# A term's slope is one of the kernel's, or else (None) it adds to the log selection weight.
SLOPES = ("sl_", "log_sl_", "cos_ta_")
MOTION_TAGS = frozenset({"length", "turn", "path"})
PLACE_TAGS = frozenset({"start", "end"})

_COMPARISONS = ("==", "!=", "<", "<=", ">", ">=", "&", "|")


@dataclass(frozen=True)
class Term:
    """Column `index`: the variable `slope`, if any, times factors of place, time and animal."""

    index: int
    label: str
    slope: str | None
    factors: tuple[Factor, ...]

    def depends_on(self, tag: str) -> bool:
        """Whether any of the factors does."""
        return any(tag in factor.depends for factor in self.factors)


def check_mappable(design: Design) -> None:
    """Refuse a design whose steady state cannot be computed, naming the term.

    Parameters
    ----------
    design
        The design of a model or walk. No raster is read.
    """
    kernel_of(design)
    refuse_unsupported_inputs(design)
    for column in design.columns:
        if reason := obstacle(column):
            raise BayesIssaError(
                f"A map cannot be computed with the term '{column.label}': {reason}. "
                "Leave the term out of a model that is to be mapped, or simulate paths instead."
            )


def kernel_of(design: Design) -> Kernel:
    """Give the design's kernel, if it describes both length and turn."""
    kernel = design.kernel
    if kernel is None:
        raise BayesIssaError(
            "This model does not describe movement, because its table came without the "
            "distributions that the controls were drawn from. Give those, or fit from tracks."
        )
    if kernel.step_length not in ("gamma", None) or kernel.turning not in ("vonmises", None):
        raise BayesIssaError(
            f"Space use needs gamma lengths and von Mises turns, not {kernel.step_length!r} "
            f"and {kernel.turning!r}."
        )
    return kernel


def refuse_unsupported_inputs(design: Design) -> None:
    """Refuse terms of a step's geometry that neither maps nor paths can evaluate."""
    names = {
        v.name
        for v in design.variables
        if v.tag == "path" or (v.source == "column" and v.tag in PLACE_TAGS)
    }
    for column in design.columns:
        if used := names.intersection(n for factor in column.factors for n in factor.variables):
            raise BayesIssaError(
                f"Space use cannot be predicted with the term '{column.label}', because "
                f"{quoted(sorted(used))} is not a layer at the step's start or end. Leave the "
                "term out, or supply its values as a layer."
            )


def obstacle(column: Column) -> str | None:
    """Say why the master equation cannot hold a column, if it cannot."""
    motion = [factor for factor in column.factors if factor.depends & MOTION_TAGS]
    if len(motion) > 1 or any(factor.name not in SLOPES for factor in motion):
        return "length and turn can enter only as one of sl_, log_sl_ and cos_ta_ in a term"
    for factor in column.factors:
        shapes_kernel = "start" in factor.depends or (motion and "end" in factor.depends)
        if shapes_kernel and len(factor.depends) > 1:
            return "it mixes a layer with another place or time in one function, not in a product"
        graded = "start" in factor.depends and factor.expression[0] not in _COMPARISONS
        if graded and not motion and "end" in column.depends:
            return (
                "selection can depend on the start of the step only through classes, "
                "such as cover_start or I(elev_start > 1500)"
            )
    return None


def terms_of(design: Design) -> tuple[Term, ...]:
    """Give the columns that are free of obstacles, but not those that cancel within a step."""
    terms = []
    for index, column in enumerate(design.columns):
        if not obstacle(column) and column.depends & (MOTION_TAGS | {"end"}):
            slope = next((f.name for f in column.factors if f.name in SLOPES), None)
            others = tuple(f for f in column.factors if f.name not in SLOPES)
            terms.append(Term(index, column.label, slope, others))
    return tuple(terms)
