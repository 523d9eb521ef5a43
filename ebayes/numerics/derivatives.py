"""The derivatives of a formula that is written against `xp`, without loading PyTensor.

The formula is run once on symbols, which records it. The chain rule then gives further formulas,
and those that are wanted are evaluated together, each shared part once.
"""

import operator
from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import gammaln

from ebayes.numerics.densities import NUMPY
from ebayes.numerics.polygamma import polygamma


class Formula:
    """A number, a variable, or an operation on other formulas. Equal ones are one object."""

    __array_ufunc__ = None  # so that NumPy's numbers leave the arithmetic to this class

    def __init__(self, operation: str, parts: tuple[Any, ...]) -> None:
        self.operation, self.parts = operation, parts
        self.number: float | None = parts[0] if operation == "number" else None
        self.variables: frozenset[str] = frozenset(parts if operation == "variable" else ())
        if operation in _FUNCTIONS:
            self.variables = frozenset().union(*(part.variables for part in parts))

    def __add__(self, other: Any) -> "Formula":
        return _applied("add", self, other)

    def __sub__(self, other: Any) -> "Formula":
        return _applied("sub", self, other)

    def __rsub__(self, other: Any) -> "Formula":
        return _applied("sub", other, self)

    def __mul__(self, other: Any) -> "Formula":
        return _applied("mul", self, other)

    def __truediv__(self, other: Any) -> "Formula":
        return _applied("truediv", self, other)

    def __rtruediv__(self, other: Any) -> "Formula":
        return _applied("truediv", other, self)

    def __pow__(self, other: Any) -> "Formula":
        return _applied("pow", self, other)

    def __neg__(self) -> "Formula":
        return _applied("neg", self)

    __radd__, __rmul__ = __add__, __mul__


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "truediv", "pow", "neg")},
    **{name: getattr(np, name) for name in ("log", "log1p", "expm1", "sqrt")},
    # The limits keep a wild step of a search finite, and its curvature above zero.
    "exp": lambda x: np.exp(np.clip(x, -150, 150)),
    "sigmoid": lambda x: 1 / (1 + np.exp(-np.clip(x, -150, 34))),  # four times as quick as expit
    "softplus": lambda x, sigmoid: np.maximum(x, 0) - np.log(np.maximum(sigmoid, 1 - sigmoid)),
    "gammaln": gammaln,
    "eq": NUMPY.eq,
    "erfc": NUMPY.erfc,
    "polygamma": lambda x, order: polygamma(int(order), x),
}
_SLOPES: dict[str, Callable[..., Any]] = {  # of f, in its first part x
    "neg": lambda f, x: -1,
    "exp": lambda f, x: f,
    "expm1": lambda f, x: f + 1,
    "log": lambda f, x: 1 / x,
    "log1p": lambda f, x: 1 / (1 + x),
    "sqrt": lambda f, x: 0.5 / f,
    "eq": lambda f, x, other: 0,
    "erfc": lambda f, x: _applied("exp", -(x**2)) * (-2 / np.pi**0.5),
    "sigmoid": lambda f, x: f * (1 - f),
    "softplus": lambda f, x, sigmoid: sigmoid,
    "gammaln": lambda f, x: _applied("polygamma", x, 0),
    "polygamma": lambda f, x, order: _applied("polygamma", x, order + 1),
}


@cache
def _formula(operation: str, *parts: Any) -> Formula:
    return Formula(operation, parts)


def variable(name: str) -> Formula:
    return _formula("variable", name)


def _applied(operation: str, *given: Any) -> Formula:
    """With the arithmetic of zeros, ones and signs done at once, so that no array has to do it."""
    parts = [x if type(x) is Formula else _formula("number", float(x)) for x in given]
    numbers, first, last = [part.number for part in parts], parts[0], parts[-1]
    if None not in numbers:
        return _formula("number", float(_FUNCTIONS[operation](*numbers)))
    match operation, numbers:
        case ("add" | "sub", [_, 0]) | ("mul" | "truediv" | "pow", [_, 1]):
            return first
        case ("mul" | "truediv", [0, _]):
            return first
        case ("add", [0, _]) | ("mul", [1, _] | [_, 0]):
            return last
        case ("sub", [0, _]) | ("mul", [-1, _]):
            return -last
        case ("mul", [_, -1]):
            return -first
        case ("neg", _) if first.operation == "neg":
            negated: Formula = first.parts[0]
            return negated
    return _formula(operation, *parts)


SYMBOLS = SimpleNamespace(
    **{
        name: partial(_applied, name)
        for name in ("exp", "expm1", "log", "log1p", "sqrt", "sigmoid", "gammaln", "erfc", "eq")
    },
    softplus=lambda x: _applied("softplus", x, _applied("sigmoid", x)),
)
"""The `xp` that records a formula."""


@cache
def derivative(f: Formula, name: str) -> Formula:
    if name not in f.variables or f.operation == "variable":
        return _formula("number", float(name in f.variables))
    x: Formula = f.parts[0]
    y: Formula = f.parts[-1]
    dx, dy = derivative(x, name), derivative(y, name)
    match f.operation:
        case "add" | "sub":
            return _applied(f.operation, dx, dy)
        case "mul":
            return dx * y + dy * x
        case "truediv":
            return (dx - f * dy) / y
        case "pow":
            in_exponent = dy * f * _applied("log", x) if y.variables else 0
            return dx * y * _applied("pow", x, y - 1) + in_exponent
    return _applied("mul", dx, _SLOPES[f.operation](f, *f.parts))


class Evaluator:
    """Evaluates formulas on fixed data. The parts that depend on those alone are kept."""

    def __init__(self, **data: Any) -> None:
        self.names = frozenset(data)
        self.parent: Evaluator | None = None
        self.known: dict[Formula, Any] = {variable(name): values for name, values in data.items()}

    def with_known(self, **more: Any) -> "Evaluator":
        """One for which further values are fixed, and which shares what this one keeps."""
        other = Evaluator(**more)
        other.names, other.parent = self.names | other.names, self
        return other

    def __call__(self, wanted: Sequence[Formula], given: Mapping[str, Any]) -> list[Any]:
        fixed, steps = _program(tuple(wanted), self.names)
        values = {part: self.fixed(part) for part in fixed}
        for name, array in given.items():
            values[variable(name)] = array
        for f, function, spent in steps:
            values[f] = function(*[values[part] for part in f.parts])
            for part in spent:  # the next step then finds its memory, still in the cache
                del values[part]
        return [values[f] for f in wanted]

    def fixed(self, f: Formula) -> Any:
        """The value of a formula in the fixed data alone."""
        if f.number is not None:
            return f.number
        if self.parent is not None and f.variables <= self.parent.names:
            return self.parent.fixed(f)
        if f not in self.known:
            self.known[f] = _FUNCTIONS[f.operation](*map(self.fixed, f.parts))
        return self.known[f]


class _Step(NamedTuple):
    formula: Formula
    function: Callable[..., Any]
    spent: list[Formula]
    """The parts that no later step needs."""


@cache
def _program(
    wanted: tuple[Formula, ...], fixed_names: frozenset[str]
) -> tuple[list[Formula], list[_Step]]:
    """The parts that depend on fixed values alone, and the steps from those to what is wanted."""
    fixed, steps = dict[Formula, None](), dict[Formula, _Step]()

    def visit(f: Formula) -> None:
        if f.variables <= fixed_names:
            fixed[f] = None
        elif f.operation != "variable" and f not in steps:
            for part in f.parts:
                visit(part)
            steps[f] = _Step(f, _FUNCTIONS[f.operation], [])

    for f in wanted:
        visit(f)
    last_use = {part: step for step in steps.values() for part in step.formula.parts}
    for part, step in last_use.items():
        if part not in wanted:
            step.spent.append(part)
    return list(fixed), list(steps.values())
