"""The grouping terms of a formula, in lme4's notation: (1 | g), (x || g), (1 | a/b)."""

import re
from typing import NamedTuple

from ebayes.data.errors import InputError

_TOKEN = re.compile(r"""`[^`]*`|'[^']*'|"[^"]*"|\|\||.""", re.S)


class Bar(NamedTuple):
    slopes: str
    """A formula's right side."""
    factors: tuple[str, ...]
    correlated: bool

    @property
    def key(self) -> str:
        return ":".join(self.factors)


def split_bars(formula: str) -> tuple[str, list[Bar]]:
    """The formula without its grouping terms, and those."""
    if "|" not in formula:
        return formula, []
    (left, _, right), plain, bars = formula.partition("~"), [], []
    parts = _split(right, ("+", "-"))
    for sign, text in zip(["+", *parts[1::2]], map(str.strip, parts[::2]), strict=True):
        sides = _split(text[1:-1], ("|", "||")) if text[:1] + text[-1:] == "()" else [text]
        if len(sides) == 1 and len(_split(text, ("|", "||"))) == 1 and not _hides_a_bar(text):
            plain += [f"{sign} {text}"] * bool(text)
            continue
        names = _split(sides[-1], ("/", ":"))
        well_formed = all(re.fullmatch(r"`[^`]+`|[\w. ]+", name.strip()) for name in names[::2])
        if len(sides) != 3 or sign == "-" or not sides[0].strip() or not well_formed:
            raise InputError(
                f"`mean=`: cannot read the grouping term {text!r}. Add each one in brackets, as in "
                "'~ x + (1 | school)', '(x | school)' or '(1 | school/class)'."
            )
        factors = tuple(name.strip().strip("`") for name in names[::2])
        ends = [i + 1 for i, mark in enumerate(names[1::2]) if mark == "/"] + [len(factors)]
        bars += [Bar(sides[0].strip(), factors[:end], sides[1] == "|") for end in ends]
    return (f"{left}~ {' '.join(['1', *plain])}" if bars else formula), bars


def _hides_a_bar(text: str) -> bool:
    """As x:(1 | g) does. In a function's brackets, | is an operator."""
    bare = "".join("_" if len(token) > 2 else token for token in _TOKEN.findall(text))
    return "|" in bare and not re.search(r"\w\s*\(", bare)


def _split(text: str, marks: tuple[str, ...]) -> list[str]:
    """Pieces and the marks between them, outside all brackets and quotes."""
    parts, depth = [""], 0
    for token in _TOKEN.findall(text):
        depth += (token in ("(", "[")) - (token in (")", "]"))
        if depth == 0 and token in marks:
            parts += [token, ""]
        else:
            parts[-1] += token
    return parts
