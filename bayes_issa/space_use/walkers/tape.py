"""Turn expressions into instructions.

Whatever depends only on layers at one place, or only on given values, is left to NumPy and enters
as a column of a table. Instructions do the rest.
"""

import math
from collections.abc import Collection, Mapping

import numpy as np

from bayes_issa.core.errors import BayesIssaError
from bayes_issa.data.covariates.specs import spec_of
from bayes_issa.data.covariates.variables import Classes, Values, Variable
from bayes_issa.expressions.tree import Expression, evaluate, variable_names
from bayes_issa.geo.sun import SUNSET_ELEVATION
from bayes_issa.space_use.walkers.layout import CLAMP, MASK, Op

# Given values that no formula can name.
GREENWICH_HOUR, DECLINATION = "`solar hour at Greenwich`", "`declination`"
LONLAT, TRACK_METRES, TRACK_EAST = "`lon, lat`", "`x, y of the tracks`", "`x axis of the tracks`"

_DIRECT = {
    "+": Op.ADD,
    "-": Op.SUBTRACT,
    "*": Op.MULTIPLY,
    "/": Op.DIVIDE,
    "^": Op.POWER,
    "<": Op.LESS,
    "==": Op.EQUAL,
    "log": Op.LOG,
    "exp": Op.EXP,
    "sqrt": Op.SQRT,
    "abs": Op.ABS,
    "cos": Op.COS,
}
_PLAIN = {
    "sl_": Op.LENGTH,
    "cos_ta_": Op.COS_TURN,
    "ta_": Op.TURN,
    "sl_prev_": Op.PREVIOUS,
}
_OF_POINTS = {
    "distance_to": Op.DISTANCE,
    "start_distance_to": Op.START_DISTANCE,
    "cos_towards": Op.COS_TOWARDS,
}
_COORDINATES = {"x1_": 0, "y1_": 1, "x2_": 0, "y2_": 1}
_ZERO, _ONE = ("constant", 0.0), ("constant", 1.0)


def point_names(name: str) -> tuple[str, str]:
    """The given values that hold the column and row of a variable's point."""
    return f"`column of {name}`", f"`row of {name}`"


class Tape:
    """Collects instructions, and the inputs that they need.

    Parameters
    ----------
    layers
        The variables that are layers at a step's start or end, with their values by site.
    computed
        The variables of time that depend on the walker's place, and so are not given.
    extrapolate
        What the fitted limits do to a sweep.
    """

    def __init__(
        self,
        variables: Collection[Variable],
        layers: Values,
        computed: Collection[str],
        extrapolate: int,
    ) -> None:
        self._variables = {variable.name: variable for variable in variables}
        self._layers, self._extrapolate = layers, extrapolate
        self._given_names = {
            v.name for v in variables if v.tag in ("time", "animal") and v.name not in computed
        }
        self._known: dict[Expression, int] = {}
        self._late: set[int] = set()
        self.registers: list[float] = []
        self.before: list[tuple[int, ...]] = []
        self.after: list[tuple[int, ...]] = []
        self.curves: list[tuple[float, ...]] = []
        self.givens: dict[Expression, int] = {}
        self.columns: list[Expression] = []
        self.fields: list[str] = []
        self.sweeps: list[str] = []

    def place_of(self, expression: Expression) -> str | None:
        """``"start"`` or ``"end"``, if the expression holds only layers there."""
        names = variable_names(expression)
        tags = {self._variables[n].tag if n in self._layers else None for n in names}
        return tags.pop() if len(tags) == 1 else None

    def varies(self, expression: Expression) -> bool:
        """Whether it differs among the steps that a walker could take next."""
        tags = {self._variables[name].tag for name in variable_names(expression)}
        return bool(tags & {"end", "length", "turn", "path"})

    def column(self, expression: Expression) -> int:
        """The column of the sites' table that holds an expression of layers."""
        return _index(self.columns, expression)

    def register(self, expression: Expression) -> int:
        """The register that will hold an expression's value."""
        if expression not in self._known:
            self._known[expression] = self._compile(expression)
        return self._known[expression]

    def _compile(self, expression: Expression) -> int:
        names = variable_names(expression)
        if not names:
            return self._new(float(evaluate(expression, {})))  # type: ignore[arg-type]
        if self._given_names.issuperset(names):
            return self._given(expression)
        if place := self.place_of(expression):
            return self._emit(Op.END if place == "end" else Op.START, self.column(expression))
        if expression[0] == "variable":
            return self._variable(self._variables[expression[1]])
        if (simpler := _simpler(expression, self._levels(expression))) is not None:
            return self.register(simpler)
        kind, *operands = expression
        first = self.register(operands[0])
        if kind == "curve":
            breaks, pieces, cyclic = operands[1][1]
            top = len(self.curves)
            self.curves += [(x, *p) for x, p in zip(breaks, (*pieces, (0,) * 4), strict=True)]
            op = Op.CYCLIC_CURVE if cyclic else Op.CURVE
            return self._emit(op, first, top, len(self.curves), reads=[first])
        second = self.register(operands[-1])
        return self._emit(_DIRECT[kind], first, second, reads=[first, second])

    def _variable(self, variable: Variable) -> int:
        name, spec = variable.name, spec_of(variable)
        if spec and variable.source == "sweep":
            self._field(name)
            value = self._emit(Op.SWEEP, _index(self.sweeps, name))
            return self._limited(value, variable, self._extrapolate)
        if spec and variable.source == "neighbour":
            return self._emit(Op.NEIGHBOUR if variable.tag == "path" else Op.START_NEIGHBOUR)
        if spec and spec.kind == "cos_bearing":
            return self._emit(Op.COS_FIELD, self._field(name))
        if spec:
            point = [self._given(("variable", part)) for part in point_names(name)]
            return self._emit(_OF_POINTS[spec.kind], *point)
        if variable.source == "clock":
            return self._sun(name)
        if name in _COORDINATES:
            op = Op.FIELD if variable.tag == "end" else Op.START_FIELD
            return self._emit(op, self._field(TRACK_METRES), _COORDINATES[name])
        if name == "direction_p":
            return self._emit(Op.DIRECTION, self._field(TRACK_EAST))
        if variable.source != "step":
            raise BayesIssaError(
                f"Paths and maps cannot be predicted with '{name}', because it is a column of "
                "the fitted steps, and a new step has no value of it. Write it in the formula, "
                "from layers and the step's attributes, or supply it as a layer."
            )
        root = name.removeprefix("log_").replace("sq_", "")
        value = self._emit(_PLAIN[root])
        if name.startswith("log_"):
            value = self._emit(Op.LOG, value, value, reads=[value])
        if name.endswith("sq_"):
            value = self._emit(Op.POWER, value, self.register(("constant", 2.0)), reads=[value])
        if variable.tag == "previous":  # a step that was taken cannot be masked
            how = CLAMP if self._extrapolate == MASK else self._extrapolate
            return self._limited(value, variable, how)
        return value

    def _sun(self, name: str) -> int:
        inputs = self._field(LONLAT), self._given(("variable", GREENWICH_HOUR))
        if name == "solar_hour":
            return self._emit(Op.SOLAR_HOUR, *inputs)
        height = self._emit(Op.SUN_ELEVATION, *inputs, self._given(("variable", DECLINATION)))
        if name == "night":
            return self._emit(Op.LESS, height, self._new(SUNSET_ELEVATION))
        return height

    def _limited(self, value: int, variable: Variable, how: int) -> int:
        if variable.limits is None:
            return value
        least, _ = (self._new(limit) for limit in variable.limits)
        return self._emit(Op.LIMIT, value, least, how, reads=[value])

    def _levels(self, expression: Expression) -> tuple[str, ...]:
        """The classes of a layer that is an operand of the expression."""
        for part in expression[1:]:
            if part[0] == "variable" and isinstance(cells := self._layers.get(part[1]), Classes):
                return cells.levels
        return ()

    def _field(self, name: str) -> int:
        return _index(self.fields, name)

    def _given(self, expression: Expression) -> int:
        if expression not in self.givens:
            self.givens[expression] = self._new()
        return self.givens[expression]

    def _new(self, value: float = 0.0) -> int:
        self.registers.append(value)
        return len(self.registers) - 1

    def _emit(self, op: Op, *operands: int, reads: Collection[int] = ()) -> int:
        target = self._new()
        if Op.END <= op < Op.LIMIT or self._late.intersection(reads):
            self._late.add(target)
        stage = self.after if target in self._late else self.before
        stage.append((int(op), target, *operands, 0, 0, 0)[:5])
        return target


def evaluate_all(expressions: Collection[Expression], values: Mapping, rows: int) -> np.ndarray:
    """A table with a column for each expression."""
    table = np.empty((rows, len(expressions)))
    for column, expression in enumerate(expressions):
        table[:, column] = np.asarray(evaluate(expression, values))
    return table


def _index[T](items: list[T], item: T) -> int:
    if item not in items:
        items.append(item)
    return items.index(item)


def _simpler(expression: Expression, levels: tuple[str, ...]) -> Expression | None:
    """The same in operations that have instructions, if it has none of its own."""
    match expression:
        case ("==", left, right) if levels:
            total: Expression = _ZERO
            for level in (("constant", level) for level in levels):
                total = ("+", total, ("*", ("==", left, level), ("==", right, level)))
            return total
        case ("!=", left, right):
            return ("-", _ONE, ("==", left, right))
        case (">", left, right):
            return ("<", right, left)
        case ("<=", left, right) | (">=", right, left):
            return ("-", _ONE, ("<", right, left))
        case ("&", left, right):
            return ("*", ("!=", left, _ZERO), ("!=", right, _ZERO))
        case ("|", left, right):
            return ("-", _ONE, ("*", ("==", left, _ZERO), ("==", right, _ZERO)))
        case ("sin", angle):
            return ("cos", ("-", angle, ("constant", math.pi / 2)))
        case ("log1p", operand):
            return ("log", ("+", operand, _ONE))
        case ("log2" | "log10" as name, operand):
            return ("/", ("log", operand), ("constant", math.log(int(name[3:]))))
    return None
