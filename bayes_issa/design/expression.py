"""Take an expression of a formula apart into the factors of a column."""

from bayes_issa.telemetry.expression import Expression, variable_names


def multiplicands(expression: Expression) -> list[Expression]:
    """Split products and whole powers of variables into their factors."""
    match expression:
        case ("*", left, right) if variable_names(left) and variable_names(right):
            return multiplicands(left) + multiplicands(right)
        case ("^", base, ("constant", 1 | 2 | 3 | 4 | 5 | 6 as power)):
            return multiplicands(base) * int(power)
    return [expression]
