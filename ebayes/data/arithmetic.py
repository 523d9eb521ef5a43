"""The value of a tree, as R would give it. Only what is listed here can be applied."""

import operator
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ebayes.data.errors import InputError, counted, unknown
from ebayes.data.kinds import Kind, as_numbers, as_times, misfit
from ebayes.data.labels import factorized, label_texts, positions
from ebayes.data.missing import MISSING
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
FUNCTIONS: dict[str, Any] = {
    **{name: getattr(np, name) for name in (*_OF_ONE, "minimum", "maximum", "isin")},
    "pmin": np.minimum,
    "pmax": np.maximum,
}
_INSTEAD = {
    "ifelse": "(test) * yes + (!test) * no",
    "as.numeric": "I(1 * x)",
    "asin": "arcsin(x)",
    "min": "pmin(x, y)",
    "max": "pmax(x, y)",
}
"""R's functions that are spelled in another way here."""
UNARY: dict[str, Any] = {"+": operator.pos, "-": operator.neg, "~": operator.invert}
BINARY: dict[str, Any] = {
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
            count = 1 if name in _OF_ONE else 2
            if call.keywords or len(call.arguments) != count:  # NumPy would write into one more
                other = " For another base, write log(x) / log(base)." if name == "log" else ""
                raise InputError(
                    f"{place}: {name} takes {counted(count, 'value')}. "
                    f"Check {written(call)}.{other}"
                )
        elif name in _INSTEAD:
            raise InputError(f"{place}: no function called {name!r}. Write {_INSTEAD[name]}.")
        elif call.function not in functions:
            raise unknown("function", call.function, functions, place)


class Evaluator:
    """`column` and `kind` give a column's values and its type. `calls` are further functions."""

    def __init__(
        self,
        column: Callable[[str], Any],
        kind: Callable[[str], Kind],
        place: str,
        calls: Mapping[str, Callable[[Call], Any]] | None = None,
        three_valued: bool = False,
    ) -> None:
        """If it is `three_valued`, a comparison with a missing value is missing, and not false."""
        self.column, self.kind, self.place = column, kind, place
        self.calls, self.three_valued = calls or {}, three_valued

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
            f"{self.place}: cannot compute {written(tree)!r}. Check that its columns hold numbers."
        )

    def value(self, node: Node) -> Any:
        match node:
            case Column(name):
                return self.column(name)
            case Constant(value):
                return value
            case Items(items):
                return [self.value(item) for item in items]
            case Unary():
                return self.unary(node)
            case Chain(signs=signs):
                return self.compared(node) if signs[0] in COMPARISONS else self.chain(node)
        if node.function in self.calls:
            return self.calls[node.function](node)
        if (name := node.function.removeprefix("np.")) == "isin":
            return _is_among(*map(self.value, node.arguments))
        return FUNCTIONS[name](*map(self.numbers, node.arguments))

    def numbers(self, node: Node) -> Any:
        """In 64 bits, with true as one. Never text or a list, which a product would repeat."""
        if (inner := node.argument_of("I")) is not None:
            return self.numbers(inner)
        value = self.value(node)
        if node.column is not None and value.dtype.kind not in "fiub":
            return self.converted(node.column, as_numbers)
        if isinstance(value, str | list):
            raise self.cannot_compute(node)
        if isinstance(value, pd.Series | pd.arrays.BooleanArray) and pd.isna(value).any():
            return value.to_numpy(dtype=float, na_value=np.nan)
        values = np.asarray(value)
        is_whole = values.dtype.kind in "iub" and values.dtype != np.uint64
        return values.astype(np.int64 if is_whole else float, copy=False)

    def converted(self, name: str, reading: Callable[[Any, Kind], Any]) -> Any:
        """A column of another type as numbers. Only a mark for a missing value becomes NaN."""
        values, kind = self.column(name), self.kind(name)
        numbers = reading(values, kind)
        if not (is_unread := np.isnan(numbers)).any():
            return numbers
        unread = values[is_unread].dropna()
        if odd := [(r, v) for r, v in unread.items() if str(v).strip().lower() not in MISSING]:
            if kind.role not in ("date", "duration"):
                raise holds_text(self.place, name, *odd[0])
            row, value = next((o for o in odd if "first" in misfit(o[1], kind)), odd[0])
            raise InputError(
                f"{self.place}: {str(value)!r} in row {row} of column {name!r} "
                f"{misfit(value, kind)}. Write dates as in 2024-03-31, or C({name}) for categories."
            )
        return numbers

    def truths(self, node: Node) -> Any:
        if node.sign_between in (*COMPARISONS, "&", "|"):
            return self.value(node)
        values = self.numbers(node)
        return self._unless_missing(values != 0, values)

    def _unless_missing(self, truths: Any, *operands: Any) -> Any:
        missing = np.any(
            np.broadcast_arrays(*map(pd.isna, operands), np.zeros_like(truths)), axis=0
        )
        if self.three_valued and np.ndim(truths) == 1 and missing.any():
            return pd.arrays.BooleanArray(np.asarray(truths), missing)
        return truths

    def unary(self, node: Unary) -> Any:
        operand = self.truths if node.sign == "~" else self.numbers
        return UNARY[node.sign](operand(node.operand))

    def chain(self, node: Chain) -> Any:
        if self.joins_text(node):
            texts = [self.value(part).astype(object) for part in node.operands]
            return sum(texts[1:], texts[0])
        is_logic = node.signs[0] in ("&", "|")
        operands = map(self.truths if is_logic else self.numbers, node.operands)
        total = next(operands)
        for sign, operand in zip(node.signs, operands, strict=True):
            total = BINARY[sign](total, operand) if is_logic else _applied(sign, total, operand)
        return total

    def joins_text(self, node: Chain) -> bool:
        """As state + county does. Numbers that are written as text could also be meant to add."""
        names = [part.column for part in node.operands if part.column is not None]
        if set(node.signs) != {"+"} or len(names) < len(node.operands):
            return False
        if any(pd.api.types.infer_dtype(np.asarray(self.column(n))) != "string" for n in names):
            return False
        texts = (self.column(name).dropna().astype(str) for name in names)
        if all(text.str.fullmatch(r"-?(0|[1-9][0-9]*)(\.[0-9]*)?").all() for text in texts):
            raise InputError(
                f"{self.place}: the columns of {written(node)} hold numbers as text, which could "
                f"be added or joined. To add them, start with 1 * {written(node.operands[0])}."
            )
        return True

    def compared(self, node: Chain) -> Any:
        sign, values = node.signs[0], [self.value(side) for side in node.operands]
        texts = [*map(is_text, values)]
        if (sides := self._on_a_scale_of_time(node)) is not None:
            truths = BINARY[sign](*sides)
        elif any(texts) and sign in ("==", "!="):
            truths = _are_alike(*values) == (sign == "==")
        elif all(texts):  # in the order of the alphabet
            truths = BINARY[sign](*(np.asarray(value, str) for value in values))
        else:
            truths = BINARY[sign](*map(self.numbers, node.operands))
        return self._unless_missing(truths, *values)

    def _on_a_scale_of_time(self, node: Chain) -> list[Any] | None:
        """Both sides of date > '2024-03-31' or visit >= 'V2', if it is such a comparison."""
        kinds = [self.kind(side.column) for side in node.operands if side.column is not None]
        ranks = node.signs[0] not in ("==", "!=")
        scales = [k for k in kinds if k.role in ("date", "duration") or (k.order and ranks)]
        if not scales or scales[0].calendar == "ambiguous":
            return None
        sides = []
        for side in node.operands:
            if side.text is not None:
                sides.append(as_times(pd.Series([side.text]), scales[0])[0])
                if np.isnan(sides[-1]):
                    problem = misfit(side.text, scales[0])
                    raise InputError(
                        f"{self.place}: {side.text!r} {problem}. Check {written(node)}."
                    )
            elif side.column is not None and self.kind(side.column) in scales:
                sides.append(self.converted(side.column, as_times))
            else:
                sides.append(self.numbers(side))
        return sides


def _applied(sign: str, left: Any, right: Any) -> Any:
    """In floats, which never wrap around. Whole numbers stay so, since they may name categories."""
    if {left.ndim, right.ndim} == {1, 2}:  # a column goes with each of a basis's
        left, right = (side.reshape(len(side), -1) for side in (left, right))
    outcome = np.asarray(BINARY[sign](left.astype(float, copy=False), right))
    were_whole = sign != "/" and left.dtype.kind == right.dtype.kind == "i"
    if were_whole and np.all((outcome == outcome.round()) & (np.abs(outcome) < 2**53)):
        return outcome.astype(np.int64)
    return outcome


def _is_among(values: Any, choices: Any) -> Any:
    codes, labels = factorized(values if np.ndim(values) else np.array([values]))
    listed = choices if np.ndim(choices) else [choices]
    return np.r_[positions(listed, labels) >= 0, False][codes].reshape(np.shape(values))


def _are_alike(left: Any, right: Any) -> Any:
    if not (np.ndim(left) and np.ndim(right)):
        return _is_among(*sorted((left, right), key=np.ndim, reverse=True))
    return np.asarray(label_texts(left) == label_texts(right)) & np.asarray(pd.notna(left))


def is_text(value: Any) -> bool:
    return isinstance(value, str) or (isinstance(value, pd.Series) and value.dtype.kind in "OU")


def holds_text(place: str, column: str, row: Any, value: Any) -> InputError:
    return InputError(
        f"{place}: column {column!r} holds text, such as {str(value)!r} in row {row}, where a "
        "number is needed. Name another column, or correct that one."
    )
