"""The arithmetic that case files use, with MATLAB's precedence and shapes.

Every number is a two-dimensional array, real or logical. An operation whose MATLAB meaning
is not reproduced here, such as a matrix product or a complex result, is an error.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gridlens._arrays import Ints
from gridlens._io.formats.matpower.tokens import Tokens

Array = NDArray[Any]
Value = Array | str | None  # None stands for a cell array, which holds only labels
Struct = dict[str, "Value | Struct"]

_CONSTANTS = {"pi": math.pi, "Inf": math.inf, "inf": math.inf, "NaN": math.nan, "nan": math.nan}
_CONSTANTS |= {"true": True, "false": False}
_FUNCTIONS: dict[str, Callable[[Array], Array]] = {
    name: getattr(np, name)
    for name in ("abs", "sqrt", "exp", "log", "sin", "cos", "tan", "acos", "asin", "atan")
} | {
    "isinf": np.isinf,
    "isnan": np.isnan,
    "find": lambda x: (np.flatnonzero(x.T) + 1.0).reshape((1, -1) if len(x) == 1 else (-1, 1)),
}
_OPERATIONS: dict[str, np.ufunc] = {
    "|": np.logical_or,
    "&": np.logical_and,
    "==": np.equal,
    "~=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
}
_LOWEST_FIRST = ("|", "&", "== ~= < <= > >=", ":", "+ -", "* / .* ./")
_PRECEDENCE = {sign: rank for rank, signs in enumerate(_LOWEST_FIRST) for sign in signs.split()}


def scalar(number: float) -> Array:
    return np.array([[number]])


class Evaluator:
    """Evaluates expressions as it reads them, making at most `budget` numbers in all."""

    def __init__(self, tokens: Tokens, variables: Struct, budget: int) -> None:
        self._tokens = tokens
        self._variables = variables
        self._budget = budget
        self._extents: list[int] = []  # what `end` means in each open subscript

    def spend(self, count: float) -> None:
        if not count <= self._budget:
            raise self._tokens.error("the file computes far more numbers than a case needs")
        self._budget -= max(int(count), 0)

    def expression(self, min_precedence: int = 0) -> Value:
        value = self._signed(self._power)
        while (rank := _PRECEDENCE.get(self._tokens.next.kind, -1)) >= min_precedence:
            sign = self._tokens.take().kind
            right = self.expression(rank + 1)
            value = self._range(value, right) if sign == ":" else self._apply(sign, value, right)
        return value

    def numeric(self, value: Value | Struct) -> Array:
        if not isinstance(value, np.ndarray):
            raise self._tokens.error("a number or a matrix is needed")
        return value

    def subscripts(self, matrix: Array) -> tuple[Ints, Ints]:
        """Read `rows, columns)` as an index into `matrix`."""
        rows = self._subscript(matrix.shape[0])
        if not self._tokens.accept(","):
            raise self._tokens.error("a subscript needs a row and a column")
        columns = self._subscript(matrix.shape[1])
        self._tokens.expect(")")
        self.spend(len(rows) * len(columns))
        return rows[:, None], columns[None, :]

    def _subscript(self, extent: int) -> Ints:
        if self._tokens.accept(":"):
            return np.arange(extent)
        self._extents.append(extent)
        given = self.numeric(self.expression()).ravel(order="F")
        self._extents.pop()
        index = np.flatnonzero(given) + 1 if given.dtype == bool else given
        if not ((index >= 1) & (index <= extent) & (index == np.floor(index))).all():
            raise self._tokens.error(f"a subscript must be a whole number from 1 to {extent}")
        return index.astype(np.int64) - 1

    def _signed(self, operand: Callable[[], Value]) -> Value:
        sign = self._tokens.accept("+", "-", "~")
        if sign is None:
            return operand()
        return self._apply("==" if sign == "~" else sign, scalar(0), self._signed(operand))

    def _power(self) -> Value:
        value = self._operand()
        while sign := self._tokens.accept("^", ".^", "'"):
            if sign == "'":
                value = self.numeric(value).T
            else:
                value = self._apply(sign, value, self._signed(self._operand))
        return value

    def _operand(self) -> Value:
        token = self._tokens.expect("number", "name", "string", "matrix", "cell", "(", "[")
        match token.kind:
            case "number":
                return scalar(float(token.text.lower().replace("d", "e")))
            case "name":
                return self._named(token.text)
            case "string":
                return token.text[1:-1]
            case "(":
                value = self.expression()
                self._tokens.expect(")")
                return value
            case "[":
                return self._matrix()
        return token.matrix

    def _named(self, name: str) -> Value:
        if name in self._variables:
            return self._variable(name)
        if name == "end" and self._extents:
            return scalar(float(self._extents[-1]))
        if name in _CONSTANTS:
            return scalar(_CONSTANTS[name])
        if name not in _FUNCTIONS:
            raise self._tokens.error(f"'{name[:40]}' is not a variable or a supported function")
        self._tokens.expect("(")
        argument = self.numeric(self.expression())
        self._tokens.expect(")")
        return self._compute(_FUNCTIONS[name], argument)

    def _variable(self, name: str) -> Value:
        value = self._variables[name]
        while isinstance(value, dict):
            self._tokens.expect(".")
            name = self._tokens.expect("name").text
            if name not in value:
                raise self._tokens.error(f"the field '{name[:40]}' has not been set")
            value = value[name]
        if not self._tokens.accept("("):
            return value
        matrix = self.numeric(value)
        return matrix[self.subscripts(matrix)]

    def _matrix(self) -> Array:
        rows: list[Array] = []
        parts: list[Array] = []
        while True:
            if self._tokens.next.kind not in (";", "]"):
                part = self.numeric(self.expression())
                self.spend(part.size)
                parts += [part] if part.size else []
            separator = self._tokens.expect(",", ";", "]").kind
            if separator != "," and parts:
                if len({len(part) for part in parts}) > 1:
                    raise self._tokens.error("the parts of a row differ in height")
                rows.append(np.hstack(parts))
                parts = []
                width, first = rows[-1].shape[1], rows[0].shape[1]
                if width != first:
                    raise self._tokens.error(f"this row has {width} columns, the first has {first}")
            if separator == "]":
                return np.vstack(rows) if rows else np.empty((0, 0))

    def _range(self, first: Value, last: Value) -> Array:
        bounds = [self.numeric(first), self.numeric(last)]
        if self._tokens.next.kind == ":" or any(b.size != 1 or b != np.floor(b) for b in bounds):
            raise self._tokens.error("a range must be first:last, in whole numbers")
        start, stop = (float(bound.item()) for bound in bounds)
        count = max(stop - start + 1, 0)
        self.spend(count)
        return start + np.arange(count)[None, :]

    def _apply(self, sign: str, left: Value, right: Value) -> Array:
        a, b = self.numeric(left), self.numeric(right)
        by_element = {"*": 1 in (a.size, b.size), "/": b.size == 1, "^": a.size == b.size == 1}
        if not by_element.get(sign, True):
            raise self._tokens.error(f"'{sign}' on matrices is not supported, only '.{sign}'")
        return self._compute(_OPERATIONS[sign.lstrip(".")], a, b)

    def _compute(self, function: Callable[..., Array], *arguments: Array) -> Array:
        try:
            shape = np.broadcast_shapes(*(argument.shape for argument in arguments))
        except ValueError:
            raise self._tokens.error("the sizes of two matrices do not agree") from None
        self.spend(math.prod(shape))
        try:
            with np.errstate(all="ignore", invalid="raise"):
                return function(*(argument.astype(float, copy=False) for argument in arguments))
        except FloatingPointError:
            raise self._tokens.error("the result is not a real number") from None
