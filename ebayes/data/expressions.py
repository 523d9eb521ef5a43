"""Arithmetic on a table's columns. It is data, never code: anything unlisted is refused."""

import ast
import re
import unicodedata
from collections.abc import Collection, Iterable
from functools import lru_cache
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from ebayes.data import limits
from ebayes.data.errors import InputError, counted, listing, unknown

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
CENSORED = r"(?i)[<>≤≥]=? ?[-+]?[0-9.,]|(under|over|(less|fewer|more) than) [0-9]"

_STRUCTURE = (ast.Expression, ast.Load, ast.keyword, ast.List, ast.Tuple, ast.UnaryOp, ast.Compare)
_OPERATORS = (
    *(ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow),
    *(ast.BitAnd, ast.BitOr, ast.Invert, ast.UAdd, ast.USub),
    *(ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE),
)


def column_named(name: str, columns: Any) -> str | None:
    """That column; or else the only one that differs just in case, spaces and underscores."""
    if name in columns:
        return name
    near = [column for column in columns if folded(str(column)) == folded(name)]
    return near[0] if len(near) == 1 else None


@lru_cache(1 << 14)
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
    if is_near_a_name(text, frame.columns):
        error = unknown("column", text, frame.columns, place)
        raise InputError(f"{error} If you mean a number, write it with a decimal point.")
    tree, variables = parse(text, frame.columns, place)
    scope = {name: evaluate(column, frame, place).to_numpy() for name, column in variables.items()}
    if any(isinstance(node, ast.BinOp) for node in ast.walk(tree)):
        scope = {name: _without_overflow(values) for name, values in scope.items()}
    try:
        with np.errstate(all="ignore"):
            result = eval(compile(tree, "", "eval"), {"__builtins__": {}, **NAMESPACE}, scope)
        return pd.Series(np.broadcast_to(result, len(frame)), index=frame.index)
    except (TypeError, ValueError, ArithmeticError, RecursionError, MemoryError):
        refuse_text(tree, variables, frame, place)
        raise InputError(
            f"{place}: cannot compute {text!r}. Check that its columns hold numbers, and put each "
            "comparison in brackets."
        ) from None


def refuse_text(tree: ast.AST, variables: dict[str, str], frame: pd.DataFrame, place: str) -> None:
    """Names a column of text on which a failed expression does arithmetic, if there is one."""
    for node in ast.walk(tree):
        operands = list(ast.iter_child_nodes(node))
        is_call = isinstance(node, ast.Call) and ast.unparse(node.func) not in ("C", "isin")
        to_number = isinstance(node, ast.Compare) and any(
            isinstance(getattr(part, "value", None), int | float) for part in operands
        )
        if not (is_call or to_number or isinstance(node, ast.BinOp | ast.UnaryOp)):
            continue
        for name in (variables.get(part.id) for part in operands if isinstance(part, ast.Name)):
            values = None if name is None else evaluate(name, frame, place).dropna()
            if values is not None and len(values) and values.dtype.kind not in "fiub":
                row = (
                    pd.to_numeric(values.astype(object), errors="coerce")
                    .isna()
                    .to_numpy()
                    .argmax()
                    .item()
                )
                raise InputError(
                    f"{place}: column {name!r} holds text, such as {str(values.iloc[row])!r} in "
                    f"row {values.index[row]}, where a number is needed. Name another column, or "
                    "correct that one."
                ) from None


def is_near_a_name(text: str, columns: Iterable[Any]) -> bool:
    """Whether digits are more likely a column that the table lacks, as 2024 beside 2023."""
    if re.fullmatch(r"(19|20)[0-9]{2}[-/]([0-9]{2}){1,2}", text := text.strip()):
        return True
    if not re.fullmatch(r"[0-9]{3,15}", text):
        return False
    numbers = (int(name) for name in map(str, columns) if re.fullmatch(r"[0-9]{3,15}", name))
    return any(abs(number - int(text)) <= 0.02 * number for number in numbers)


def need_column(text: Any, frame: pd.DataFrame, place: str) -> None:
    """For what differs from unit to unit, and so cannot be a constant."""
    constant = isinstance(text, str) and re.fullmatch(r"[-+*/().,0-9eE\s]+", text)
    if constant and column_named(text, frame.columns) is None:
        raise unknown("column", text, frame.columns, place)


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
