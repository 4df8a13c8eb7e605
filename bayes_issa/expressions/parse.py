"""Read an expression from text or from a file, and spell it. Nothing is ever run as Python."""

import ast
import re
import warnings
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from bayes_issa.core.errors import BayesIssaError, suggestion
from bayes_issa.core.limits import require_within
from bayes_issa.expressions.calls import VARIABLE_CALLS, Call, read_arguments, written_numbers
from bayes_issa.expressions.tree import (
    FUNCTIONS,
    MOST_DEPTH,
    Expression,
    require_small,
    variable_names,
)

_SYMBOLS = {
    ast.Add: "+",
    ast.Sub: "-",
    ast.Mult: "*",
    ast.Div: "/",
    ast.Pow: "^",
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
    ast.Eq: "==",
    ast.NotEq: "!=",
}
# R's spelling, with its precedence: Python's own & would bind before a comparison.
_PYTHON = {"^": "**", "&": " and ", "|": " or ", "!": " not ", "%": " @ "}
_FACTOR_CALLS = ("factor", "as.factor", "C")
_CALLS = (*FUNCTIONS, "I", "scale", *_FACTOR_CALLS)
# Functions of several arguments: their names in R, and an example.
_SEVERAL = {
    "ifelse": (("test", "yes", "no"), "(elev > 2000, slope, 0)"),
    "pmin": ((), "(dist, 500)"),
    "pmax": ((), "(elev - 2000, 0)"),
    "relevel": (("x", "ref"), "(cover, ref='open')"),
}
_MOST_MEMBERS = 1000

NAME = r"`[^`]+`|(?<![\w.])[^\W\d][\w.]*"
QUOTED = r"\"[^\"]*\"|'[^']*'"

_MOST_CHARACTERS = 20_000
_MOST_BRACKETS = 30
_OPERAND_COUNTS = dict.fromkeys(FUNCTIONS, 1) | dict.fromkeys([*_SYMBOLS.values(), "&", "|"], 2)
_OPERAND_COUNTS |= {name: len(arguments) or 2 for name, (arguments, _) in _SEVERAL.items()}


class Parsed(NamedTuple):
    """An expression, the calls that became its variables, by name, and its parts in ``I()``."""

    expression: Expression
    calls: dict[str, Call]
    as_is: tuple[Expression, ...]


def require_short(text: str) -> None:
    """Refuse a formula or an expression that is too long, or whose brackets nest too deeply."""
    subject = f"'{text[:40]}...'"
    require_within(subject, len(text), _MOST_CHARACTERS, "characters", "Shorten it.")
    marks = re.findall(rf"{QUOTED}|`[^`]*`|[][()]", text)
    depth = max(accumulate((mark in "([") - (mark in ")]") for mark in marks), default=0)
    require_within(subject, depth, _MOST_BRACKETS, "levels of brackets", "Write it with fewer.")


def stored_expression(data: object, depth: int = 0) -> Expression:
    """Take an expression from a file, if it holds only what a formula can."""
    if depth <= MOST_DEPTH:
        match data:
            case ["variable", str(name)]:
                read_call(name)  # which parses a name such as along(elev > 3)
                return ("variable", name)
            case ["constant", str() | int() | float() as value]:
                return ("constant", value)
            case ["curve", operand, ["constant", [[*breaks], [*pieces], bool(cyclic)]]]:
                knots, cubics = np.array(breaks, float), np.array(pieces, float)
                rising = knots.ndim == 1 and (np.diff(knots) > 0).all()
                if rising and cubics.shape == (len(knots) - 1, 4) and np.isfinite(cubics).all():
                    curve = tuple(knots.tolist()), tuple(map(tuple, cubics.tolist())), cyclic
                    return ("curve", stored_expression(operand, depth + 1), ("constant", curve))
            case [str(kind), *operands] if _OPERAND_COUNTS.get(kind) == len(operands):
                return (kind, *(stored_expression(part, depth + 1) for part in operands))
    raise BayesIssaError(f"{str(data)[:60]} is nothing that a formula can hold")


def parse_expression(text: str) -> Expression:
    """Parse one factor of a formula, such as ``elev`` or ``I(log(dist + 1)^2)``."""
    return parse_marked(text).expression


def parse_marked(text: str) -> Parsed:
    """`parse_expression`, with what its tree does not show."""
    require_short(text)
    names: dict[str, str] = {}
    calls: dict[str, Call] = {}
    as_is: list[Expression] = []

    # Dotted names and Python's keywords are ordinary names in R.
    def disguise(match: re.Match[str]) -> str:
        if match[0][0] in "\"'":
            return match[0]
        if match[0][0] in _PYTHON:
            return _PYTHON[match[0][0]]
        if match["first"]:
            first, last = map(int, match.group("first", "last"))
            if last < first:
                raise BayesIssaError(
                    f"In '{text}', {match[0]} would count down, and not wrap around. Write "
                    f"{last}:{first} for that, or two ranges, as in month %in% c(11:12, 1:2)."
                )
            require_within(
                f"'{match[0]}'", last - first, _MOST_MEMBERS, "numbers", "Use <= for it."
            )
            return str(list(range(first, last + 1)))
        alias = f"name{len(names)}"
        names[alias] = match[0].strip("`")
        return alias

    refusal = BayesIssaError(
        f"'{text}' cannot be read as a term. A term may hold names, numbers, + - * / ^, "
        f"comparisons, & | !, %in%, {', '.join(_SEVERAL)}, and these functions of one argument: "
        f"{', '.join(_CALLS)}."
    )

    def members(node: ast.AST) -> list[Expression]:
        match node:
            case ast.List([_, *_] as parts):
                return [member for part in parts for member in members(part)]
            case ast.Call(ast.Name(alias), [_, *_] as parts, []) if names.get(alias) == "c":
                return members(ast.List(parts))
        if variable_names(member := convert(node)):
            raise BayesIssaError(
                f"In '{text}', %in% needs a list of classes or numbers, as in "
                "cover %in% c('forest', 'shrub') or month %in% 6:8."
            )
        return [member]

    def among(left: ast.expr, start: int, choices: list[Expression]) -> Expression:
        """In R, %in% binds before * and /. A product in brackets begins after `start`."""
        match left:
            case ast.BinOp(first, ast.Mult() | ast.Div() as op, last) if left.col_offset == start:
                return (_SYMBOLS[type(op)], convert(first), among(last, -1, choices))
        value = convert(left)
        return _chained("|", [("==", value, choice) for choice in choices])

    def convert(node: ast.AST) -> Expression:
        match node:
            case ast.Name(alias) if alias in names:
                return ("constant", np.pi) if names[alias] == "pi" else ("variable", names[alias])
            case ast.Constant(str(value)):
                return ("constant", value)
            case ast.Constant(int(number) | float(number)):
                return ("constant", float(number))
            case ast.UnaryOp(ast.USub(), operand):
                return ("-", ("constant", 0.0), convert(operand))
            case ast.UnaryOp(ast.Not(), operand):
                return ("==", convert(operand), ("constant", 0.0))
            case ast.BinOp(left, ast.MatMult(), right) if "%in%" in text:
                return among(left, node.col_offset, members(right))
            case ast.BinOp(left, op, right) if type(op) in _SYMBOLS:
                return (_SYMBOLS[type(op)], convert(left), convert(right))
            case ast.Compare(left, ops, others) if all(type(op) in _SYMBOLS for op in ops):
                sides = zip(ops, pairwise(map(convert, [left, *others])), strict=True)
                return _chained("&", [(_SYMBOLS[type(op)], *pair) for op, pair in sides])
            case ast.BoolOp(op, parts):
                return _chained("&" if isinstance(op, ast.And) else "|", list(map(convert, parts)))
            case ast.Call(ast.Name(alias), _, _) if alias not in names:
                pass
            case ast.Call(ast.Name(alias), arguments, keywords) if names[alias] in VARIABLE_CALLS:
                named = {names.get(str(word.arg), ""): convert(word.value) for word in keywords}
                call = read_arguments(text, names[alias], list(map(convert, arguments)), named)
                calls[call_name(call)] = call
                return ("variable", call_name(call))
            case ast.Call(ast.Name(alias), arguments, keywords) if names[alias] in _SEVERAL:
                named = {names.get(str(word.arg), ""): convert(word.value) for word in keywords}
                return _of_several(text, names[alias], list(map(convert, arguments)), named)
            case ast.Call(ast.Name(alias), _, _) if names[alias] == "month":
                raise BayesIssaError(
                    f"'{text}' calls month(), but the month of a step's start is a plain name. "
                    "Write month, as in I(month %in% 6:8) or factor(month)."
                )
            case ast.Call(ast.Name(alias), _, _) if names[alias] in ("poly", "s", "bs", "ns"):
                raise BayesIssaError(
                    f"'{text}' is a polynomial or spline basis, which is not available here. For "
                    "a curve, write s(x) as a term of its own in a fitted formula, as in "
                    "'s(elev) + cover', or write its powers, as in 'elev + I(elev^2)'."
                )
            case ast.Call(ast.Name(alias), _, _) if names[alias] == "harmonics":
                raise BayesIssaError(
                    f"'{text}' needs one value, but harmonics() stands for several terms of a "
                    "formula. Write one of them, such as sin(2*pi*solar_hour/24)."
                )
            case ast.Call(ast.Name(alias), _, _) if names[alias] not in _CALLS:
                raise BayesIssaError(
                    f"'{text}' calls '{names[alias]}', which a formula cannot use. "
                    + suggestion(names[alias], (*_CALLS, *_SEVERAL, *VARIABLE_CALLS))
                )
            case ast.Call(ast.Name(alias), [argument], []) if names[alias] == "I":
                as_is.append(convert(argument))
                return as_is[-1]
            case ast.Call(ast.Name(alias), [argument], []):
                name = "factor" if names[alias] in _FACTOR_CALLS else names[alias]
                return (name, convert(argument))
        raise refusal

    try:
        span = r"(?<![\w.])(?P<first>-?[0-9]{1,15})\s*:\s*(?P<last>-?[0-9]{1,15})"
        python = re.sub(rf"{QUOTED}|%in%|{NAME}|{span}|\^|&&?|\|\|?|!(?!=)", disguise, text)
        with warnings.catch_warnings(action="ignore"):  # Python's views on "1if" or a backslash
            tree = ast.parse(python.strip(), mode="eval")
        return Parsed(require_small(convert(tree.body)), calls, tuple(as_is))
    except (SyntaxError, RecursionError, MemoryError, OverflowError, UnicodeError) as error:
        raise refusal from error


def averaged_expression(name: str) -> Expression | None:
    """For a variable named ``availability(...)``, what is averaged."""
    call = read_call(name)
    return call.inner if call and call.function == "availability" else None


def read_call(name: str) -> Call | None:
    """The call that a variable's name stands for. ``NAME_along`` is ``along(NAME)``."""
    if not (name.endswith(")") and name.partition("(")[0].strip() in VARIABLE_CALLS):
        layer = name.removesuffix("_along")
        return Call("along", ("variable", layer), ()) if layer not in (name, "") else None
    expression, calls, _ = parse_marked(name)
    return calls.get(expression[1])


def require_call(name: str) -> Call:
    """`read_call`, for a name that is known to be one."""
    call = read_call(name)
    assert call is not None
    return call


def call_name(call: Call) -> str:
    """The one name of the variable that a call stands for."""
    match call:
        case Call("along", ("variable", str(layer))) if not read_call(layer):
            return f"{layer}_along"
    inner = [_written(require_small(call.inner))] if call.inner else []
    within = [f"within={_written(('variable', call.within))}"] if call.within else []
    return f"{call.function}({', '.join([*inner, *written_numbers(call), *within])})"


def usual_spelling(name: str) -> str:
    """The name by which a design knows a variable, however a call is spelt."""
    call = read_call(name)
    return call_name(call) if call else name


def _of_several(
    text: str, function: str, parts: list[Expression], named: dict[str, Expression]
) -> Expression:
    arguments, example = _SEVERAL[function]
    rest = arguments[len(parts) :]
    if set(named) == set(rest):
        parts = [*parts, *(named[name] for name in rest)]
        if not arguments and len(parts) > 1:
            return _chained(function, parts)
        # In R, a number for ref is a place among the classes, which is easily taken for a class.
        has_class = function != "relevel" or (parts[-1][0], type(parts[-1][1])) == ("constant", str)
        if len(parts) == len(arguments) > 0 and has_class:
            return (function, *parts)
    raise BayesIssaError(f"In '{text}', {function}() must be written as {function}{example}.")


def _chained(symbol: str, parts: list[Expression]) -> Expression:
    """In halves, so that a long list of conditions does not nest deeply."""
    if not (half := len(parts) // 2):
        return parts[0]
    return (symbol, _chained(symbol, parts[:half]), _chained(symbol, parts[half:]))


def _written(expression: Expression, *, inner: bool = False) -> str:
    """One spelling for each expression, which `parse_expression` reads back."""
    match expression:
        case ("variable", name):
            plain = re.fullmatch(NAME, name) or (name.endswith(")") and read_call(name))
            return str(name) if plain else f"`{name}`"
        case ("constant", str(text)):
            return repr(text)
        case ("constant", number):
            return repr(number).removesuffix(".0")
        case (function, *arguments) if function.isalnum():
            return f"{function}({', '.join(map(_written, arguments))})"
    symbol, *sides = expression
    text = f" {symbol} ".join(_written(side, inner=True) for side in sides)
    return f"({text})" if inner else text
