"""How large a formula would grow, worked out before it is expanded."""

import ast
import math
from collections.abc import Callable
from typing import Any

_OPERATORS = {":": "@", "%in%": "@", "^": "**"}
_HUGE = 1e18


def columns(formula: str, width: Callable[[str], float]) -> float:
    """About the number of columns, never far under; `width` gives that of one factor."""
    from formulaic.parser.algos import tokenize

    words = []
    for token in tokenize(formula):
        kind, text = token.kind.value, token.token
        if kind in ("operator", "context"):
            words.append(_OPERATORS.get(text, text.replace("[", "(").replace("]", ")")))
        elif words[-1:] == ["**"]:
            words.append(str(int(text)))
        else:
            words.append("0" if kind == "value" else repr(float(width(text))))
    # A sum is walked in a loop, since it may be longer than Python lets a recursion be.
    return _count(ast.parse(" ".join(words), mode="eval").body)[0]


def _count(node: Any) -> tuple[float, float]:
    """Columns, and terms."""
    size = terms = 0.0
    while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
        more = _count(node.right) if isinstance(node.op, ast.Add) else (0, 0)
        size, terms, node = size + more[0], terms + more[1], node.left
    if isinstance(node, ast.BinOp):
        (a, m), (b, n) = _count(node.left), _count(node.right)
        if isinstance(node.op, ast.Pow):
            # The parser first lists every ordered choice, so a high power is costly in itself.
            listed = math.exp(min(b * math.log(max(m, 2)), 41)) / 1000
            orders = range(1, int(min(b, m, 20)) + 1)
            own = sum(math.comb(int(m), i) * min(a / m, 1e9) ** i for i in orders)
            found = max(own, listed), own
        else:
            alone = not isinstance(node.op, ast.MatMult)
            found = a * b + alone * (a + b), m * n + alone * (m + n)
    elif isinstance(node, ast.UnaryOp):
        found = _count(node.operand)
    else:
        found = float(node.value), float(node.value > 0)
    return min(size + found[0], _HUGE), min(terms + found[1], 1e6)
