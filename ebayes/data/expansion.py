"""How large a formula would grow, worked out before it is expanded."""

import ast
import math
from collections.abc import Sequence
from typing import Any

_OPERATORS = {":": "@"}
_HUGE = 1e6


def terms(outline: Sequence[str]) -> float:
    """About their number, never far under, from a formula's aliases, numbers and operators."""
    words: list[str] = []
    for word in outline:
        if word[0].isdigit():
            words.append(str(int(word)) if words[-1:] == ["**"] else "0")
        else:
            words.append("1" if word[0].isalpha() else _OPERATORS.get(word, word))
    return _count(ast.parse(" ".join(words) or "0", mode="eval").body)


def _count(node: Any) -> float:
    # A sum is walked in a loop, since it may be longer than Python lets a recursion be.
    added = 0.0
    while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
        added += _count(node.right) if isinstance(node.op, ast.Add) else 0
        node = node.left
    if isinstance(node, ast.UnaryOp):
        return min(added + _count(node.operand), _HUGE)
    if not isinstance(node, ast.BinOp):
        return min(added + node.value, _HUGE)
    m, n = _count(node.left), _count(node.right)
    if isinstance(node.op, ast.Pow):
        # The parser first lists every ordered choice, so a high power is costly in itself.
        listed = math.exp(min(n * math.log(max(m, 2)), 41)) / 1000
        chosen = sum(math.comb(int(m), order) for order in range(1, int(min(n, m, 20)) + 1))
        return min(added + max(chosen, listed), _HUGE)
    main_effects = 0 if isinstance(node.op, ast.MatMult) else m + n
    return min(added + m * n + main_effects, _HUGE)
