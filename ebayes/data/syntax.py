"""Expressions as trees. A tree can hold only columns, constants, operators and calls by name."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TypeAlias


class _Node:
    """What any part of a tree can be asked."""

    @property
    def column(self) -> str | None:
        """Its name, if it is a column."""
        return None

    @property
    def text(self) -> str | None:
        """Its value, if it is quoted text."""
        return None

    @property
    def sign_between(self) -> str | None:
        """The first operator between its operands, if it has any."""
        return None

    @property
    def rank(self) -> int:
        """How tightly it binds."""
        return _TIGHTEST

    def argument_of(self, *functions: str) -> "Node | None":
        """The first, if it is a call of one of these."""
        return None


@dataclass(frozen=True)
class Column(_Node):
    name: str
    quoted: bool = field(default=False, compare=False)

    @property
    def column(self) -> str:
        return self.name


@dataclass(frozen=True)
class Constant(_Node):
    value: bool | int | float | str

    @property
    def text(self) -> str | None:
        return self.value if isinstance(self.value, str) else None


@dataclass(frozen=True)
class Items(_Node):
    """A list, such as the knots of a spline."""

    items: tuple["Node", ...]
    brackets: str


@dataclass(frozen=True)
class Unary(_Node):
    sign: str
    operand: "Node"

    @property
    def rank(self) -> int:
        return UNARY_RANK


@dataclass(frozen=True)
class Chain(_Node):
    """Operators of one rank, applied from the left. So a long sum is no deep tree."""

    operands: tuple["Node", ...]
    signs: tuple[str, ...]

    @property
    def sign_between(self) -> str:
        return self.signs[0]

    @property
    def rank(self) -> int:
        return PYTHON_RANKS[self.signs[0]]


@dataclass(frozen=True)
class Call(_Node):
    function: str
    arguments: tuple["Node", ...]
    keywords: tuple[tuple[str, "Node"], ...] = ()

    def argument_of(self, *functions: str) -> "Node | None":
        return self.arguments[0] if self.function in functions and self.arguments else None


Node: TypeAlias = Column | Constant | Items | Unary | Chain | Call

COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
PYTHON_RANKS = {
    **dict.fromkeys(COMPARISONS, 1),
    "|": 2,
    "&": 3,
    **dict.fromkeys(("+", "-"), 5),
    **dict.fromkeys(("*", "/", "//", "%"), 6),
    "**": 9,
}
"""How tightly each operator binds."""
UNARY_RANK, _TIGHTEST = 8, 10


def walk(node: Node) -> Iterator[Node]:
    """It, and all that is in it."""
    yield node
    match node:
        case Items(parts) | Chain(parts):
            inside = parts
        case Unary(_, operand):
            inside = (operand,)
        case Call(_, arguments, keywords):
            inside = (*arguments, *(value for _, value in keywords))
        case _:
            inside = ()
    for part in inside:
        yield from walk(part)


def columns_in(*nodes: Node) -> tuple[str, ...]:
    parts = (part for node in nodes for part in walk(node))
    return tuple(dict.fromkeys(part.column for part in parts if part.column is not None))


def written(node: Node) -> str:
    """With standard spaces, quotes and brackets. Coefficients are named so."""
    match node:
        case Column(name, quoted):
            return f"`{name}`" if quoted else name
        case Constant(value):
            return repr(value)
        case Items(items, "()") if len(items) == 1:
            return f"({written(items[0])},)"
        case Items(items, brackets):
            return f"{brackets[:-1]}{', '.join(map(written, items))}{brackets[-1]}"
        case Unary(sign, operand):
            return sign + _bracketed(operand, UNARY_RANK)
        case Chain((first, *others), signs):
            rank, is_power = node.rank, signs == ("**",)
            text = _bracketed(first, rank + (is_power or signs[0] in COMPARISONS))
            for sign, operand in zip(signs, others, strict=True):
                text += f" {sign} {_bracketed(operand, rank + (not is_power))}"
            return text
        case Call(function, arguments, keywords):
            named = (f"{key}={written(value)}" for key, value in keywords)
            return f"{function}({', '.join([*map(written, arguments), *named])})"
    raise AssertionError("a chain has operands")


def _bracketed(node: Node, least: int) -> str:
    return written(node) if node.rank >= least else f"({written(node)})"
