"""The factors of a formula, each as the columns that it brings: numbers, categories or a basis."""

import re
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ebayes.data import arithmetic
from ebayes.data.arithmetic import FAILURES, Evaluator
from ebayes.data.errors import InputError, listing
from ebayes.data.rows import Rows
from ebayes.data.syntax import Call, Column, Node, columns_in, written
from ebayes.data.wilkinson import check_size
from ebayes.numerics.arrays import Array, Positions

_BOUNDS = ("lower_bound", "upper_bound")
OPTIONS = {
    "C": ("contrasts", "levels", "spans_intercept"),
    "I": (),
    "center": (),
    "scale": ("center", "scale", "ddof"),
    "poly": ("degree", "raw"),
    "bs": ("df", "knots", "degree", "include_intercept", *_BOUNDS, "extrapolation"),
    "cr": ("df", "knots", *_BOUNDS, "constraints", "cyclic", "extrapolation"),
}
"""The functions that only a formula has, and their options in order."""
FUNCTIONS = (*OPTIONS, *arithmetic.FUNCTIONS)
LEARNING = ("center", "scale", "poly", "bs", "cr")
"""These learn from all the rows, and keep what they learned for new ones."""


@dataclass(frozen=True)
class Basis:
    """Several columns, such as a spline's."""

    matrix: Array
    fields: tuple[Any, ...]
    spans_intercept: bool = False


@dataclass(frozen=True)
class Categories:
    codes: Positions
    levels: "pd.Index[Any]"
    contrasts: Array | None = None
    """The user's own: a row for each level."""
    spans_intercept: bool = True


Factor: TypeAlias = Array | Basis | Categories
Learned: TypeAlias = dict[Node, Any]
"""For each call its centre, knots and the like, and for each factor of categories their levels."""


class Factors(Evaluator):
    """Those of some rows. It adds to `learned`, unless the rows are `new` to a fitted formula."""

    def __init__(self, rows: Rows, argument: str, learned: Learned, new: bool) -> None:
        super().__init__(self._covariate, rows.about(argument))
        self.rows, self.argument, self.learned, self.new = rows, argument, learned, new

    def _covariate(self, name: str) -> "pd.Series[Any]":
        values = self.rows.series(self.argument, name)
        self.rows.refuse(
            values.isna().to_numpy(),
            lambda _: f"the covariate {name!r} is missing",
            f"Fill it in, or take it out of `{self.argument}=`.",
        )
        if isinstance(values.dtype, pd.CategoricalDtype):
            return values.cat.remove_unused_categories()
        return values.astype(object) if values.dtype.kind in "OU" else values

    def factor(self, node: Node) -> Factor:
        value = self.result(node)
        if isinstance(value, Basis | Categories):
            return value
        if np.ndim(value) == 2:
            return Basis(np.asarray(value, float), tuple(range(value.shape[1])))
        if isinstance(value, list | str):
            raise self.cannot_compute(node)
        value = value if np.ndim(value) else np.full(len(self.rows), value)
        if value.dtype.kind in "OU" or isinstance(self.learned.get(node), pd.Index):
            return self._categories(node, value, None)
        try:
            return np.asarray(value if value.dtype.kind != "M" else "", float)
        except FAILURES:
            raise self.cannot_compute(node) from None

    def numbers(self, node: Node) -> Any:
        value = super().numbers(node)
        if isinstance(value, Categories):
            raise self.cannot_compute(node)
        return value.matrix if isinstance(value, Basis) else value

    def call(self, node: Call) -> Any:
        if node.function not in OPTIONS:
            return super().call(node)
        options = self._options(node)
        if node.function == "I":
            return self.value(node.arguments[0])
        if node.function == "C":
            found = self._categories(
                node, self.value(node.arguments[0]), options.pop("levels", None)
            )
            if "contrasts" in options:
                options["contrasts"] = np.array(options["contrasts"], float, ndmin=2)
                if options["contrasts"].shape[:-1] != (len(found.levels),):
                    raise InputError(
                        f"{self.place}: the contrasts of {written(node)} need a row for each of "
                        f"its {len(found.levels)} categories. For their order, give levels=[...]."
                    )
            return replace(found, **options)
        return self._transformed(node, np.asarray(self.numbers(node.arguments[0])), options)

    def _options(self, node: Call) -> dict[str, Any]:
        names = OPTIONS[node.function]
        given = [*zip(names, node.arguments[1:], strict=False), *node.keywords]
        options = dict(given)
        fits = 0 < len(node.arguments) <= 1 + len(names) and len(options) == len(given)
        if not fits or options.keys() - names or columns_in(*options.values()):
            more = f", and then as plain values any of {listing(names)}" if names else ""
            raise InputError(
                f"{self.place}: {node.function} takes one column{more}. Check {written(node)}."
            )
        return {name: _plain(self.value(option)) for name, option in options.items()}

    def _categories(self, node: Node, values: Any, levels: Any) -> Categories:
        if node not in self.learned and not self.new:
            levels = pd.Categorical(values).categories if levels is None else levels
            self.learned[node] = pd.Index(levels)
        if node not in self.learned:
            raise InputError(
                f"{self.place}: {name_of(node)} held numbers in the fit. Give numbers."
            )
        known, values = self.learned[node], pd.Index(np.asarray(values))
        codes = known.get_indexer(values)
        self.rows.refuse(
            codes < 0,
            lambda i: f"{name_of(node)} has no category {str(values[i])!r}",
            f"New units can only have categories that the fit has seen: {listing(known)}.",
        )
        return Categories(codes, known)

    def _transformed(self, node: Call, x: Array, options: dict[str, Any]) -> Array | Basis:
        from formulaic.transforms import TRANSFORMS

        if node.function not in ("center", "scale"):
            sizes = (options.get(name, 0) for name in ("df", "degree"))
            check_size(self.place, sum(sizes) + np.size(options.get("knots", ())), len(x))
        # New rows may be read in several threads at once, so they work on a copy.
        state = dict(self.learned[node]) if self.new else self.learned.setdefault(node, {})
        try:
            result = TRANSFORMS[node.function](x, **options, _state=state)
        except Exception as error:  # formulaic has errors of its own for splines
            reason = re.split(r"\. |, which", str(error))[0].rstrip(".")
            cure = "Keep to the fitted range, or give extrapolation='extend'."
            raise InputError(
                f"{self.place}: cannot compute {written(node)} ({reason}). "
                + (cure if self.new else "Check its options.")
            ) from None
        if isinstance(result, dict):  # a spline's columns, by their numbers
            whole = bool(options.get("include_intercept"))
            return Basis(np.column_stack([*result.values()]), tuple(result), whole)
        matrix = np.array(result, float)
        if node.function == "poly" and not options.get("raw"):
            return Basis(matrix, tuple(range(1, matrix.shape[1] + 1)))
        return matrix


def _plain(option: Any) -> Any:
    return option.item() if isinstance(option, np.generic) else option


def name_of(node: Node) -> str:
    return node.name if isinstance(node, Column) else written(node)


def width_of(factor: Factor) -> int:
    """How many columns it brings beside an intercept."""
    if isinstance(factor, Categories) and factor.contrasts is not None:
        return len(factor.contrasts.T)
    if isinstance(factor, Categories):
        return max(1, len(factor.levels) - 1)
    return len(factor.fields) if isinstance(factor, Basis) else 1
