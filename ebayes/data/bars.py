"""The grouping terms of a formula, in lme4's notation: (1 | g), (x || g), (1 | a/b).

Other terms are written as calls, such as spatial(area) and ar1(t | g).
"""

import re
from functools import lru_cache
from typing import Any, NamedTuple

from ebayes.data import limits
from ebayes.data.errors import InputError
from ebayes.data.tokens import QUOTED

_TOKEN = re.compile(rf"{QUOTED}|\|\||.", re.S)
CALLS: dict[str, Any] = {}
"""The class of each term, by its name. Defining a term enters it here."""
_NAME = re.compile(r"`[^`]+`|[\w. ]+")
_BY = re.compile(r"by\s*=\s*(?:(?:factor|C)\((?P<factor>.+)\)|(?P<column>.+))")


class Bar(NamedTuple):
    slopes: str
    """A formula's right side."""
    factors: tuple[str, ...]
    correlated: bool
    kind: str = ""
    """The name of its call, if it is one."""
    columns: tuple[str, ...] = ()
    """What that call is on, such as a column of areas or times."""
    by: str = ""
    """How the last of those was written, if it was given as by=."""

    @property
    def along(self) -> str:
        return self.columns[0] if self.columns else ""

    @property
    def key(self) -> str:
        groups = ":".join(self.factors)
        if not self.kind:
            return groups
        columns = (*self.columns[:-1], f"by={self.by}") if self.by else self.columns
        return f"{self.kind}({', '.join(columns)}{f' | {groups}' if groups else ''})"


def split_bars(formula: str) -> tuple[str, list[Bar]]:
    """The formula without its grouping terms, and those."""
    plain, bars = _split_bars(formula, tuple(CALLS))
    return plain, list(bars)


@lru_cache(256)
def _split_bars(formula: str, calls: tuple[str, ...]) -> tuple[str, list[Bar]]:
    """The answer holds until a new kind of term adds to the `calls`."""
    if "|" not in formula and not _calls().search(formula):
        return formula, []
    (left, _, right), plain, bars = formula.partition("~"), [], []
    parts = _split(right, ("+", "-"))
    for sign, text in zip(["+", *parts[1::2]], map(str.strip, parts[::2]), strict=True):
        if _calls().search(_unquoted(text)):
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


def _calls() -> re.Pattern[str]:
    return re.compile(rf"(?<![\w.])({'|'.join(re.escape(name) for name in CALLS if name)})\s*\(")


def _structured(sign: str, text: str) -> Bar:
    call = _calls().match(text)
    sides = _split(text[call.end() : -1], ("|",)) if call and text.endswith(")") else [""]
    columns = [name.strip() for name in _split(sides[0], (",",))[::2]]
    by = _BY.fullmatch(columns[-1]) if call and CALLS[call[1]].takes_by else None
    if by:
        columns[-1] = (by["factor"] or by["column"]).strip()
    factors = [name.strip() for name in _split(sides[-1], (":",))[::2]] if len(sides) > 1 else []
    is_too_long = len(sides) > 3 or (call and CALLS[call[1]].is_map and len(columns + factors) > 1)
    if not call or sign == "-" or is_too_long or not all(map(_NAME.fullmatch, columns + factors)):
        raise InputError(
            f"`mean=`: cannot read the term {text!r}. Add each one on its own, with the names of "
            "columns, as in '~ x + spatial(county) + rw1(year) + ar1(year | county)'."
        )
    unquoted = [tuple(name.strip("`") for name in names) for names in (factors, columns)]
    written = "" if not by else ("factor({})" if by["factor"] else "{}").format(unquoted[1][-1])
    return Bar("1", unquoted[0], True, call[1], unquoted[1], written)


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
