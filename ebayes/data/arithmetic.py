"""The value of a tree. Only the operators and the functions listed here can be applied."""

import operator
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import pandas as pd

from ebayes.data.errors import InputError, counted, unknown
from ebayes.data.syntax import (
    COMPARISONS,
    Call,
    Chain,
    Column,
    Constant,
    Items,
    Node,
    Unary,
    walk,
    written,
)

_OF_ONE = ("abs", "sqrt", "exp", "log", "log1p", "log2", "log10", "sin", "cos", "arcsin")
_OF_TWO = ("minimum", "maximum", "isin")
FUNCTIONS: dict[str, Any] = {name: getattr(np, name) for name in (*_OF_ONE, *_OF_TWO)}
_UNARY: dict[str, Any] = {"+": operator.pos, "-": operator.neg, "~": operator.invert}
_BINARY: dict[str, Any] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "//": operator.floordiv,
    "%": operator.mod,
    "**": operator.pow,
    "&": operator.and_,
    "|": operator.or_,
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
FAILURES = (TypeError, ValueError, ArithmeticError, LookupError, NotImplementedError)


def check_calls(tree: Node, place: str, functions: Collection[str] = FUNCTIONS) -> None:
    for call in (node for node in walk(tree) if isinstance(node, Call)):
        if (name := call.function.removeprefix("np.")) in FUNCTIONS:
            count = 2 if name in _OF_TWO else 1
            if call.keywords or len(call.arguments) != count:  # NumPy would write into one more
                raise InputError(
                    f"{place}: {name} takes {counted(count, 'value')}. Check {written(call)}."
                )
        elif call.function not in functions:
            raise unknown("function", call.function, functions, place)


class Evaluator:
    """`column` gives a column's values by its name."""

    def __init__(self, column: Callable[[str], Any], place: str) -> None:
        self.column, self.place = column, place

    def result(self, tree: Node) -> Any:
        try:
            with np.errstate(all="ignore"):
                return self.value(tree)
        except InputError:
            raise
        except FAILURES:
            raise self.cannot_compute(tree) from None

    def cannot_compute(self, tree: Node) -> InputError:
        return InputError(
            f"{self.place}: cannot compute {written(tree)!r}. Check that its columns hold numbers, "
            "and put each comparison in brackets."
        )

    def value(self, node: Node) -> Any:
        match node:
            case Column(name):
                return self.column(name)
            case Constant(value):
                return value
            case Items(items):
                return [self.value(item) for item in items]
            case Unary(sign, operand):
                return _UNARY[sign](self.numbers(operand))
            case Chain():
                return self._chain(node)
        return self.call(node)

    def call(self, node: Call) -> Any:
        name = node.function.removeprefix("np.")
        return FUNCTIONS[name](*map(self.value if name == "isin" else self.numbers, node.arguments))

    def numbers(self, node: Node) -> Any:
        """Never text or a list, which multiplication would repeat until memory is full."""
        value = self.value(node)
        if isinstance(value, str | list):
            raise self.cannot_compute(node)
        if _is_text(value) and _is_text(value.infer_objects()):
            text = value.dropna()
            row = pd.to_numeric(text.astype(object), errors="coerce").isna().to_numpy().argmax()
            raise InputError(
                f"{self.place}: column {written(node).strip('`')!r} holds text, such as "
                f"{str(text.iloc[row])!r} in row {text.index[row]}, where a number is needed. Name "
                "another column, or correct that one."
            )
        return value

    def _chain(self, node: Chain) -> Any:
        if node.signs[0] in COMPARISONS:
            left, right = node.operands
            to_number = any(
                isinstance(getattr(side, "value", ""), int | float) for side in (left, right)
            )
            side = self.numbers if to_number and node.signs[0] not in ("==", "!=") else self.value
            return _BINARY[node.signs[0]](side(left), side(right))
        joins_text = set(node.signs) == {"+"} and all(
            isinstance(part, Column) and _is_text(self.value(part)) for part in node.operands
        )
        operands = map(self.value if joins_text else self.numbers, node.operands)
        total = next(operands)
        for sign, operand in zip(node.signs, operands, strict=True):
            if sign == "**" and np.ndim(total) == np.ndim(operand) == 0:
                total = np.float64(total)  # a power of Python's integers has no bound on its size
            total = _BINARY[sign](total, operand)
        return total


def _is_text(value: Any) -> bool:
    return isinstance(value, pd.Series) and value.dtype.kind in "OU"
