"""A formula's own operators, + - * / : and ^, around its factors (Wilkinson and Rogers 1973).

formulaic expands them into terms. It would run a factor as Python, so it never sees one: it gets
the aliases f0, f1, …, with numbers and signs that we write ourselves.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from ebayes.data import expansion, limits
from ebayes.data.errors import InputError
from ebayes.data.parser import Parser
from ebayes.data.syntax import Node, written
from ebayes.data.tokens import END

_OPERATORS = {"+": "+", "-": "-", "*": "*", "/": "/", ":": ":", "^": "**", "**": "**"}
_OPERATORS["%in%"] = "%in%"
_CLOSING = {"(": ")", "[": "]"}


@dataclass(frozen=True, eq=False)
class Outline:
    terms: Any
    """formulaic's, in aliases."""
    factors: Mapping[str, Node]
    """What each alias in them stands for."""

    def size(self, widths: Mapping[str, int]) -> int:
        """About how many columns the terms have, if each alias has so many."""
        return sum(math.prod(widths.get(f.expr, 1) for f in term.factors) for term in self.terms)


@lru_cache(256)
def outline_of(formula: str, place: str, earlier: bool = False) -> Outline:
    import formulaic

    parser = Parser(formula, place, earlier)
    if not parser.accept("~"):
        right = formula.partition("~")[2]
        raise InputError(f"{place}: a formula has no left side here. Write '~{right}'.")
    aliases: dict[Node, str] = {}
    words = _words(parser, aliases)
    if parser.peek() != END:
        raise _unreadable(formula, place)
    try:
        check_size(place, 1 + expansion.terms(words), 0)
        terms = formulaic.Formula(" ".join(words))
    except InputError:
        raise
    except Exception:  # operators that are out of place are met with errors of any kind
        raise _unreadable(formula, place) from None
    kept = {factor.expr for term in terms for factor in term.factors}
    return Outline(terms, {alias: node for node, alias in aliases.items() if alias in kept})


def check_size(place: str, columns: float, rows: int) -> None:
    cure = "Use fewer terms, merge categories, or give `by=` or a grouping term instead."
    limits.check(place, columns, limits.FORMULA_COLUMNS, "columns", cure)
    limits.check(place, columns * rows, limits.FORMULA_CELLS, "cells", cure)


def _unreadable(formula: str, place: str) -> InputError:
    return InputError(
        f"{place}: cannot read the formula {formula!r}. Write it as in '~ x + C(region)', with "
        "any arithmetic inside I()."
    )


def _words(parser: Parser, aliases: dict[Node, str]) -> list[str]:
    """As far as the first token that belongs to no formula, such as a closing bracket."""
    pieces: list[list[str]] = []  # each an operator, a number, an alias, or all that brackets hold
    while True:
        token = parser.peek()
        if token.is_sign(*_OPERATORS):
            pieces.append([_OPERATORS[parser.take().text]])
        elif token.is_sign(*_CLOSING):
            parser.take()
            with parser.nested():
                pieces.append(["(", *_words(parser, aliases), ")"])
            parser.expect(_CLOSING[token.text])
        elif token.kind == "number":
            if not math.isfinite(number := float(parser.take().text)):
                raise _unreadable(parser.text, parser.place)
            pieces.append([np.format_float_positional(number, trim="-")])
        elif token.kind in ("name", "column") or token.is_sign("{"):
            pieces.append([aliases.setdefault(_factor(parser), f"f{len(aliases)}")])
        else:
            break
    if not parser.earlier:
        _refuse_lone_powers(pieces, aliases, parser.place)
    _nest_as_in_r(pieces, aliases, parser.place)
    return [word for piece in pieces for word in piece]


def _refuse_lone_powers(pieces: list[list[str]], aliases: dict[Node, str], place: str) -> None:
    """(a + b)^2 crosses its terms. So x^2 is x itself, which nobody means."""
    for base, sign, power in zip(pieces, pieces[1:], pieces[2:], strict=False):
        inside = [node for node, alias in aliases.items() if sign == ["**"] and alias in base]
        if len(inside) == 1:
            term = f"{written(inside[0])}^{power[0] if power[0][0].isdigit() else 2}"
            raise InputError(
                f"{place}: in a formula, a power crosses terms, so {term} is only "
                f"{written(inside[0])}. For arithmetic, put it inside I(), as in I({term})."
            )


def _nest_as_in_r(pieces: list[list[str]], aliases: dict[Node, str], place: str) -> None:
    """b %in% a is the term a:b. formulaic would add a by itself too."""
    while ["%in%"] in pieces:
        at = start = stop = pieces.index(["%in%"])
        while start > 2 and pieces[start - 2][0] in (":", "**"):
            start -= 2
        while stop + 3 < len(pieces) and pieces[stop + 2][0] in (":", "**"):
            stop += 2
        inner, outer = pieces[max(start - 1, 0) : at], pieces[at + 1 : stop + 2]
        lists = (a for node, a in aliases.items() if getattr(node, "function", "") == "c")
        if not (inner and outer) or any(len(piece) > 1 for piece in outer) or outer[0][0] in lists:
            raise InputError(
                f"{place}: in a formula, b %in% a is the term a:b, with one term on its right. "
                "Write it with colons; or to test for some values, write I(b %in% c(1, 2))."
            )
        pieces[start - 1 : stop + 2] = [*outer, [":"], *inner]


def _factor(parser: Parser) -> Node:
    if not parser.accept("{"):
        return parser.column_or_call()
    inside = parser.expression()
    parser.expect("}")
    return inside
