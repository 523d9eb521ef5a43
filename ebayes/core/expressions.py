"""Arithmetic on a table's columns. It is data, never code: anything unlisted is refused."""

import ast
import re
import unicodedata
from collections.abc import Collection, Iterable
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from ebayes.core import limits
from ebayes.core.errors import InputError, counted, listing, unknown

FUNCTIONS: dict[str, Any] = {
    **{
        name: getattr(np, name)
        for name in ("abs", "sqrt", "exp", "log", "log1p", "log2", "log10", "sin", "cos", "arcsin")
    },
    "minimum": np.minimum,
    "maximum": np.maximum,
    "isin": np.isin,
}
NAMESPACE = {**FUNCTIONS, "np": SimpleNamespace(**FUNCTIONS)}

MISSING = frozenset(
    [
        "",
        "na",
        "n/a",
        "#n/a",
        "n.a.",
        "n.a",
        "<na>",
        "nan",
        "null",
        "none",
        "missing",
        "\\n",
        ".",
        "..",
        "...",
        "-",
        "--",
        "—",
        "?",
    ]
)
"""The usual spellings of a missing number, in lower case."""

_STRUCTURE = (ast.Expression, ast.Load, ast.keyword, ast.List, ast.Tuple, ast.UnaryOp, ast.Compare)
_OPERATORS = (
    *(ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow),
    *(ast.BitAnd, ast.BitOr, ast.Invert, ast.UAdd, ast.USub),
    *(ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE),
)


def column_named(name: str, columns: Iterable[Any]) -> str | None:
    """That column; or else the only one that differs just in case, spaces and underscores."""
    if name in (columns := list(columns)):
        return name
    near = [column for column in columns if folded(str(column)) == folded(name)]
    return near[0] if len(near) == 1 else None


def folded(text: str) -> str:
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", text).casefold())


def parse(
    text: str, columns: Collection[str], place: str, functions: Collection[str] = FUNCTIONS
) -> tuple[ast.Expression, dict[str, str]]:
    """Check `text`, and return its tree and the column behind each of its variables."""
    limits.check(place, len(text), limits.FORMULA_CHARACTERS, "characters", "Shorten it.")
    quoted: dict[str, str] = {}

    def alias(match: re.Match[str]) -> str:
        name = f"_quoted_{len(quoted)}"
        quoted[name] = match[1]
        return name

    try:
        tree = ast.parse(re.sub(r"`([^`]*)`", alias, text).strip(), mode="eval")
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise InputError(
            f"{place}: cannot read {text!r}. Check its brackets and operators, and put a "
            "column name that has spaces between backticks."
        ) from None

    called: set[ast.AST] = set()
    variables = {}
    for node in ast.walk(tree):
        if node in called:
            continue
        if isinstance(node, ast.Call):
            name = ast.unparse(node.func)
            if name not in functions and name.removeprefix("np.") not in FUNCTIONS:
                raise unknown("function", name, functions, place)
            called.update(ast.walk(node.func))
            if name.removeprefix("np.") in FUNCTIONS:
                count = 2 if name.endswith(("imum", "isin")) else 1
                if node.keywords or len(node.args) != count:  # NumPy would write into one more
                    raise InputError(
                        f"{place}: {name} takes {counted(count, 'value')}. Check {text!r}."
                    )
        elif isinstance(node, ast.Name):
            column = variables[node.id] = quoted.get(node.id, node.id)
            if column_named(column, columns) is None:
                raise unknown("column", column, columns, place)
        elif not _is_allowed(node):
            raise InputError(
                f"{place}: {text!r} is not allowed. Use column names, numbers, operators "
                f"and the functions {listing(functions, 30)}."
            )
    return tree, variables


def _is_allowed(node: ast.AST) -> bool:
    if isinstance(node, ast.BinOp):
        # Repeating text or a list, or raising one plain integer to another, can fill all memory.
        sides = (node.left, node.right)
        sequence = any(
            isinstance(side, ast.List | ast.Tuple) or isinstance(getattr(side, "value", 0), str)
            for side in sides
        )
        has_column = any(isinstance(part, ast.Name) for part in ast.walk(node))
        return not sequence and (has_column or not isinstance(node.op, ast.Pow))
    if isinstance(node, ast.Constant):
        return isinstance(node.value, int | float | str)
    return isinstance(node, _STRUCTURE + _OPERATORS)


def evaluate(text: str, frame: pd.DataFrame, place: str) -> "pd.Series[Any]":
    """A column of `frame` by name, or an expression in its columns."""
    if (own := column_named(text, frame.columns)) is not None:
        return frame[own]
    if re.fullmatch(r"[\w .]*", text) and not is_number(text):
        raise unknown("column", text, frame.columns, place)
    tree, variables = parse(text, frame.columns, place)
    scope = {name: evaluate(column, frame, place).to_numpy() for name, column in variables.items()}
    if any(isinstance(node, ast.BinOp) for node in ast.walk(tree)):
        scope = {name: _without_overflow(values) for name, values in scope.items()}
    try:
        with np.errstate(all="ignore"):
            result = eval(compile(tree, "", "eval"), {"__builtins__": {}, **NAMESPACE}, scope)
        return pd.Series(np.broadcast_to(result, len(frame)), index=frame.index)
    except (TypeError, ValueError, ArithmeticError, RecursionError) as error:
        raise InputError(
            f"{place}: cannot compute {text!r} ({error}). Check that its columns hold numbers, "
            "and put each comparison in brackets."
        ) from None


def _without_overflow(values: Any) -> Any:
    """Integers wrap around and text repeats under arithmetic; floats and fixed text do not."""
    if values.dtype.kind == "O":
        return values.astype(str)
    return values.astype(float) if values.dtype.kind in "iu" else values


def is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True
