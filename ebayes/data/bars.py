"""The grouping terms of a formula, in lme4's notation: (1 | g), (x || g), (1 | a/b).

Those in space and time are written as calls: spatial(area), ar1(t | g), rw1(t), rw2(t).
"""

import re
from typing import NamedTuple

from ebayes.data import limits
from ebayes.data.errors import InputError
from ebayes.data.tokens import QUOTED

_TOKEN = re.compile(rf"{QUOTED}|\|\||.", re.S)
_CALL = re.compile(r"(?<![\w.])(spatial|ar1|rw1|rw2)\s*\(")
_NAME = re.compile(r"`[^`]+`|[\w. ]+")


class Bar(NamedTuple):
    slopes: str
    """A formula's right side."""
    factors: tuple[str, ...]
    correlated: bool
    kind: str = ""
    """The name of its call, if it is one."""
    along: str = ""
    """That call's column of areas or times."""

    @property
    def key(self) -> str:
        groups = ":".join(self.factors)
        return f"{self.kind}({self.along}{f' | {groups}' * bool(groups)})" if self.kind else groups


def split_bars(formula: str) -> tuple[str, list[Bar]]:
    """The formula without its grouping terms, and those."""
    if "|" not in formula and not _CALL.search(formula):
        return formula, []
    (left, _, right), plain, bars = formula.partition("~"), [], []
    parts = _split(right, ("+", "-"))
    for sign, text in zip(["+", *parts[1::2]], map(str.strip, parts[::2]), strict=True):
        if _CALL.search(_unquoted(text)):
            bars.append(_structured(sign, text))
            continue
        sides = _split(text[1:-1], ("|", "||")) if text[:1] + text[-1:] == "()" else [text]
        if len(sides) == 1 and len(_split(text, ("|", "||"))) == 1 and not _hides_a_bar(text):
            plain += [f"{sign} {text}"] * bool(text)
            continue
        names = _split(sides[-1], ("/", ":"))
        well_formed = all(_NAME.fullmatch(name.strip()) for name in names[::2])
        if len(sides) != 3 or sign == "-" or not sides[0].strip() or not well_formed:
            raise InputError(
                f"`mean=`: cannot read the grouping term {text!r}. Add each one in brackets, as in "
                "'~ x + (1 | school)', '(x | school)' or '(1 | school/class)'."
            )
        factors = tuple(name.strip().strip("`") for name in names[::2])
        cure = "Nest fewer of them."
        limits.check("`mean=`", len(factors), limits.NESTING, "levels of nesting", cure)
        ends = [i + 1 for i, mark in enumerate(names[1::2]) if mark == "/"] + [len(factors)]
        bars += [Bar(sides[0].strip(), factors[:end], sides[1] == "|") for end in ends]
    return (f"{left}~ {' '.join(['1', *plain])}" if bars else formula), bars


def _structured(sign: str, text: str) -> Bar:
    call = _CALL.match(text)
    sides = _split(text[call.end() : -1], ("|",)) if call and text.endswith(")") else [""]
    names = [name.strip() for name in (sides[0], *_split(sides[-1], (":",))[::2])]
    names = names if len(sides) > 1 else names[:1]
    most = 1 if call and call[1] == "spatial" else 3
    if not call or sign == "-" or len(sides) > most or not all(map(_NAME.fullmatch, names)):
        raise InputError(
            f"`mean=`: cannot read the term {text!r}. Add each one on its own, with the names of "
            "columns, as in '~ x + spatial(county) + rw1(year) + ar1(year | county)'."
        )
    along, *factors = (name.strip("`") for name in names)
    return Bar("1", tuple(factors), True, call[1], along)


def _unquoted(text: str) -> str:
    return "".join("_" if len(token) > 2 else token for token in _TOKEN.findall(text))


def _hides_a_bar(text: str) -> bool:
    """As x:(1 | g) does. In a function's brackets, | is an operator."""
    return "|" in (bare := _unquoted(text)) and not re.search(r"\w\s*\(|\{", bare)


def _split(text: str, marks: tuple[str, ...]) -> list[str]:
    """Pieces and the marks between them, outside all brackets and quotes."""
    parts, depth = [""], 0
    for token in _TOKEN.findall(text):
        depth += (token in ("(", "[", "{")) - (token in (")", "]", "}"))
        if depth == 0 and token in marks:
            parts += [token, ""]
        else:
            parts[-1] += token
    return parts
