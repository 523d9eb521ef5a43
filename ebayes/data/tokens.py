"""The words and signs of a formula or an expression. This is the only code that reads quotes."""

import re
from typing import NamedTuple

from ebayes.data import limits

QUOTED = r"""`[^`]*`|'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
"""A column's name between backticks, or text. Neither is special inside the other."""
_DIGITS = r"[0-9]+(?:_[0-9]+)*"
_TOKEN = re.compile(
    rf"(?P<quoted>{QUOTED})"
    rf"|(?P<number>(?:{_DIGITS}\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?(?![\w.]))"
    r"|(?P<name>[\w.][\w.\u0300-\u036f\u0900-\u0dff\u0e31-\u0e4e]*)"  # with any combining marks
    r"|(?P<sign>%in%|%/%|%%|\*\*|//|[<>=!]=|\S)",
    re.DOTALL,
)
_ESCAPE = re.compile(r"\\(x[0-9a-fA-F]{2}|u[0-9a-fA-F]{4}|.)", re.DOTALL)
_ESCAPED = {"n": "\n", "t": "\t", "r": "\r", "\\": "\\", "'": "'", '"': '"'}


class Token(NamedTuple):
    kind: str
    """`name`, `column` (a name between backticks), `text`, `number`, `sign` or `end`."""
    text: str
    """Without any quotes."""

    def is_sign(self, *signs: str) -> bool:
        return self.kind == "sign" and self.text in signs


END = Token("end", "")


def tokens_of(text: str, place: str) -> list[Token]:
    limits.check(place, len(text), limits.FORMULA_CHARACTERS, "characters", "Shorten it.")
    return [*map(_token, _TOKEN.finditer(text)), END]


def _token(match: re.Match[str]) -> Token:
    text = match[0]
    if match.lastgroup != "quoted":
        return Token(str(match.lastgroup), text)
    if text[0] == "`":
        return Token("column", text[1:-1])
    return Token("text", _ESCAPE.sub(_unescaped, text[1:-1]))


def _unescaped(escape: re.Match[str]) -> str:
    code = escape[1]
    return chr(int(code[1:], 16)) if len(code) > 1 else _ESCAPED.get(code, escape[0])
