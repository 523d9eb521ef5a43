"""The factors of a formula, each as the columns that it brings: numbers, categories or a basis."""

import re
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import Any

import numpy as np
import pandas as pd

from ebayes.data import arithmetic
from ebayes.data.arithmetic import Evaluator, is_text
from ebayes.data.earlier import EarlierEvaluator
from ebayes.data.errors import InputError, listing
from ebayes.data.factor_kinds import Basis, Categories, Factor, Numbers
from ebayes.data.kinds import Kind, as_numbers
from ebayes.data.labels import factorized, label_text, positions
from ebayes.data.natural_splines import natural_spline
from ebayes.data.rows import Rows
from ebayes.data.syntax import Call, Node, columns_in, written
from ebayes.data.wilkinson import check_size
from ebayes.numerics.arrays import Array, Mask

_BOUNDS = ("lower_bound", "upper_bound")
OPTIONS = {
    "C": ("contrasts", "levels", "spans_intercept"),
    "factor": ("levels",),
    "as.factor": (),
    "relevel": ("ref",),
    "I": (),
    "offset": (),
    "center": (),
    "scale": ("center", "scale", "ddof"),
    "poly": ("degree", "raw"),
    "bs": ("df", "knots", "degree", "include_intercept", *_BOUNDS, "extrapolation"),
    "ns": ("df", "knots"),
    "cr": ("df", "knots", *_BOUNDS, "constraints", "cyclic", "extrapolation"),
}
"""The functions that only a formula has, and their options in order."""
FUNCTIONS = (*OPTIONS, *arithmetic.FUNCTIONS)
LEARNING = ("center", "scale", "poly", "bs", "ns", "cr")
"""These learn from all the rows, and keep what they learned for new ones."""


@dataclass(frozen=True)
class Learned:
    """What a formula keeps of its first table."""

    earlier: bool = False
    kinds: dict[str, Kind] = field(default_factory=dict)
    levels: dict[Node, "pd.Index[Any]"] = field(default_factory=dict)
    states: dict[Node, dict[str, Any]] = field(default_factory=dict)
    """Each call's centre, scale or knots."""


class Factors:
    """Those of some rows. It adds to `learned`, unless the rows are `new` to a fitted formula."""

    def __init__(self, rows: Rows, argument: str, learned: Learned, new: bool) -> None:
        self.rows, self.argument, self.learned, self.new = rows, argument, learned, new
        self.place = rows.about(argument)

    @cached_property
    def evaluator(self) -> Evaluator:
        return (EarlierEvaluator if self.learned.earlier else Evaluator)(
            cache(self._covariate), self._kind, self.place, dict.fromkeys(OPTIONS, self._call)
        )

    def _covariate(self, name: str) -> "pd.Series[Any]":
        values = self._complete(name)
        return values.astype(object) if isinstance(values.dtype, pd.StringDtype) else values

    def _complete(self, name: str) -> "pd.Series[Any]":
        values = self.rows.series(self.argument, name)
        self._refuse_missing(name, pd.isna(values.array))
        return values

    def _refuse_missing(self, name: str, missing: Mask) -> None:
        self.rows.refuse(
            missing,
            lambda _: f"the covariate {name!r} is missing",
            f"Fill it in, or take it out of `{self.argument}=`.",
        )

    def _kind(self, name: str) -> Kind:
        if name not in self.learned.kinds:
            self.learned.kinds[name] = self.rows.kind(name)
        return self.learned.kinds[name]

    def factor(self, node: Node) -> Factor:
        if node.column and self._kind(node.column).role == "number":
            values = self.rows.series(self.argument, node.column)
            if values.dtype.kind in "fiu":
                numbers = as_numbers(values, self._kind(node.column))
                self._refuse_missing(node.column, np.isnan(numbers))
                return Numbers(numbers)
        for name in columns_in(node):
            self._kind(name)
        if node.column and self._kind(node.column).role == "category" and not self.learned.earlier:
            return self._of_labels(node, self._complete(node.column))
        value, column = self.evaluator.result(node), bare(node).column
        if isinstance(value, Basis | Categories):
            return value
        if column is not None and self._kind(column).role != "category":
            numbers = self.evaluator.converted(column, as_numbers)
            self._refuse_missing(column, np.isnan(numbers))
            return Numbers(numbers)
        if isinstance(value, list | str):
            raise self.evaluator.cannot_compute(node)
        if np.ndim(value) == 2:
            return Basis(np.asarray(value, float), tuple(range(value.shape[1])))
        if column is not None or is_text(value) or node in self.learned.levels:
            return self._categories(node, value, None)
        return Numbers(np.broadcast_to(np.asarray(value, float), len(self.rows)))

    def _call(self, node: Call) -> Any:
        options, first = self._options(node), node.arguments[0]
        if node.function == "I":
            return self.evaluator.value(first)
        if node.function == "offset":
            return np.asarray(self.evaluator.numbers(first), float)
        if node.function == "relevel":
            return self._with_reference(node, self.evaluator.value(first), options.get("ref"))
        if node.function in LEARNING:
            return self._transformed(node, np.asarray(self.evaluator.numbers(first)), options)
        categories = self._categories(
            node, self.evaluator.value(first), options.pop("levels", None)
        )
        if "contrasts" in options:
            options["contrasts"] = np.array(options["contrasts"], float, ndmin=2)
            if options["contrasts"].shape[:-1] != (len(categories.levels),):
                raise InputError(
                    f"{self.place}: the contrasts of {written(node)} need a row for each of its "
                    f"{len(categories.levels)} categories. For their order, give levels=[...]."
                )
        return replace(categories, **options)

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
        return {name: _plain(self.evaluator.value(option)) for name, option in options.items()}

    def _categories(self, node: Node, values: Any, levels: Any) -> Categories:
        values = pd.Series(values if np.ndim(values) else np.full(len(self.rows), values))
        if node not in self.learned.levels:
            self.learned.levels[node] = self._levels(values) if levels is None else pd.Index(levels)
        known = self.learned.levels[node]
        codes = self.rows.among(known, values, f"category of {name_of(node)}")
        self.rows.refuse(
            codes < 0,
            lambda i: f"{name_of(node)} has no category {label_text(values.iloc[i])!r}",
            f"New units can only have categories that the fit has seen: {listing(known)}."
            if self.new
            else "Add it to its levels.",
        )
        return Categories(codes, known)

    def _of_labels(self, node: Node, values: "pd.Series[Any]") -> Categories:
        """As `_categories`. A column of text that is new to the formula is read only once."""
        if node in self.learned.levels or not isinstance(values.dtype, pd.StringDtype):
            return self._categories(node, values, None)
        codes, labels = factorized(values)
        order = np.argsort(labels.to_numpy(object))
        self.learned.levels[node] = known = labels[order]
        return Categories(np.argsort(order)[codes], known)

    def _with_reference(self, node: Call, values: Any, reference: Any) -> Categories:
        if type(values) is Categories:  # as in relevel(factor(g), ref = 2)
            values = pd.Categorical.from_codes(values.codes, values.levels)
        if node in self.learned.levels:
            return self._categories(node, values, None)
        known = self._levels(pd.Series(values))
        if (at := positions(known, [reference])[0]) < 0:
            raise InputError(
                f"{self.place}: {written(node)} needs ref= as one of {listing(known)}. Check it."
            )
        return self._categories(node, values, [known[at], *known.delete(at)])

    def _levels(self, values: "pd.Series[Any]") -> "pd.Index[Any]":
        """In their own order if they have one, and otherwise sorted."""
        if not (self.learned.earlier or isinstance(values.dtype, pd.CategoricalDtype)):
            return pd.Categorical(factorized(values)[1]).categories
        return pd.Categorical(values).remove_unused_categories().categories

    def _transformed(self, node: Call, x: Array, options: dict[str, Any]) -> Array | Basis:
        from formulaic.transforms import TRANSFORMS

        if node.function not in ("center", "scale"):
            sizes = (options.get(name, 0) for name in ("df", "degree"))
            check_size(self.place, sum(sizes) + np.size(options.get("knots", ())), len(x))
        # New rows may be read in several threads at once, so they work on a copy.
        state = self.learned.states.setdefault(node, {})
        state = dict(state) if self.new else state
        try:
            transform = natural_spline if node.function == "ns" else TRANSFORMS[node.function]
            result = transform(x, **options, _state=state)
        except Exception as error:  # formulaic has errors of its own for splines
            reason = re.split(r"\. |, which", str(error))[0].rstrip(".")
            cure = "Keep to the fitted range, or give extrapolation='extend'."
            raise InputError(
                f"{self.place}: cannot compute {written(node)} ({reason}). "
                + (cure if self.new else "Check its options.")
            ) from None
        if isinstance(result, dict):  # a spline's columns, by their numbers
            whole = bool(options.get("include_intercept"))
            is_free = node.function == "cr" and options.get("constraints") is None
            return Basis(np.column_stack([*result.values()]), tuple(result), whole, is_free)
        matrix = np.array(result, float)
        if node.function == "poly" and not options.get("raw"):
            return Basis(matrix, tuple(range(1, matrix.shape[1] + 1)))
        return matrix


def _plain(option: Any) -> Any:
    return option.item() if isinstance(option, np.generic | np.ndarray) else option


def bare(node: Node) -> Node:
    """Without any I() around it."""
    while (inner := node.argument_of("I")) is not None:
        node = inner
    return node


def name_of(node: Node) -> str:
    return written(node) if node.column is None else node.column
