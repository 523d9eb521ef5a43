"""Expressions as trees. A tree can hold only columns, constants, operators and calls by name."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TypeAlias


@dataclass(frozen=True)
class Column:
    name: str
    quoted: bool = field(default=False, compare=False)


@dataclass(frozen=True)
class Constant:
    value: bool | int | float | str


@dataclass(frozen=True)
class Items:
    """A list, such as the knots of a spline."""

    items: tuple["Node", ...]
    brackets: str


@dataclass(frozen=True)
class Unary:
    sign: str
    operand: "Node"


@dataclass(frozen=True)
class Chain:
    """Operators of one rank, applied from the left. So a long sum is no deep tree."""

    operands: tuple["Node", ...]
    signs: tuple[str, ...]


@dataclass(frozen=True)
class Call:
    function: str
    arguments: tuple["Node", ...]
    keywords: tuple[tuple[str, "Node"], ...] = ()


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
    return tuple(dict.fromkeys(part.name for part in parts if isinstance(part, Column)))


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
            rank, is_power = _rank(node), signs == ("**",)
            text = _bracketed(first, rank + (is_power or signs[0] in COMPARISONS))
            for sign, operand in zip(signs, others, strict=True):
                text += f" {sign} {_bracketed(operand, rank + (not is_power))}"
            return text
    assert isinstance(node, Call)
    named = (f"{key}={written(value)}" for key, value in node.keywords)
    return f"{node.function}({', '.join([*map(written, node.arguments), *named])})"


def _rank(node: Node) -> int:
    if isinstance(node, Chain):
        return PYTHON_RANKS[node.signs[0]]
    return UNARY_RANK if isinstance(node, Unary) else _TIGHTEST


def _bracketed(node: Node, least: int) -> str:
    return written(node) if _rank(node) >= least else f"({written(node)})"
