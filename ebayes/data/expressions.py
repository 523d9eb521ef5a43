"""Arithmetic on a table's columns. It is data, never code: anything unlisted is refused."""

import re
import unicodedata
from collections.abc import Collection, Iterable
from functools import cache, lru_cache
from typing import Any

import numpy as np
import pandas as pd

from ebayes.data.arithmetic import FUNCTIONS, Evaluator, check_calls
from ebayes.data.earlier import EarlierEvaluator
from ebayes.data.errors import InputError, unknown
from ebayes.data.kinds import kind_of
from ebayes.data.parser import parse_expression
from ebayes.data.syntax import COMPARISONS, Node, columns_in, walk


def column_named(name: str, columns: Any) -> str | None:
    """That column; or else the only one that differs just in case, spaces and underscores."""
    if name in columns:
        return name
    near = [column for column in columns if folded(str(column)) == folded(name)]
    return near[0] if len(near) == 1 else None


@lru_cache(1 << 14)
def folded(text: str) -> str:
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", text).casefold())


def check(
    tree: Node, columns: Collection[str], place: str, functions: Collection[str] = FUNCTIONS
) -> None:
    """Refuses a function that is not listed, and a column that the table lacks."""
    check_calls(tree, place, functions)
    for name in columns_in(tree):
        if column_named(name, columns) is None:
            raise unknown("column", name, columns, place)


def parse(text: str, columns: Collection[str], place: str, earlier: bool = False) -> Node:
    check(tree := parse_expression(text, place, earlier), columns, place)
    return tree


def evaluate(
    text: str, frame: pd.DataFrame, place: str, earlier: bool = False, three_valued: bool = False
) -> "pd.Series[Any]":
    """A column of `frame` by name, or an expression in its columns. `Evaluator` has the options."""
    if (exact := column_named(text, frame.columns)) is not None:
        return frame[exact]
    if re.fullmatch(r"[\w .]*", text) and not is_number(text):
        raise unknown("column", text, frame.columns, place)
    if is_near_a_name(text, frame.columns):
        error = unknown("column", text, frame.columns, place)
        raise InputError(f"{error} If you mean a number, write it with a decimal point.")
    tree = parse(text, frame.columns, place, earlier)
    computes = any(node.sign_between not in (None, *COMPARISONS) for node in walk(tree))

    def column(name: str) -> "pd.Series[Any]":
        values = frame[column_named(name, frame.columns)]
        return (
            values.astype(float) if earlier and computes and values.dtype.kind in "iu" else values
        )

    evaluator = (EarlierEvaluator if earlier else Evaluator)(
        column, cache(lambda name: kind_of(column(name))), place, three_valued=three_valued
    )
    result = evaluator.result(tree)
    if isinstance(result, list) or np.shape(result) not in ((), (len(frame),)):
        raise evaluator.cannot_compute(tree)
    values = pd.Series(result if np.ndim(result) else np.full(len(frame), result))
    values = values.set_axis(frame.index)
    return values.astype(float) if computes and values.dtype.kind in "iu" else values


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


def is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True
