"""From tokens to trees, by precedence climbing. Nothing here is handed to Python's own parser."""

from collections.abc import Iterator
from contextlib import contextmanager

from ebayes.data import limits
from ebayes.data.errors import InputError
from ebayes.data.syntax import (
    COMPARISONS,
    PYTHON_RANKS,
    UNARY_RANK,
    Call,
    Chain,
    Column,
    Constant,
    Items,
    Node,
    Unary,
)
from ebayes.data.tokens import END, Token, tokens_of

_TRUTHS = {"True": True, "False": False, "TRUE": True, "FALSE": False}
# In R a comparison binds more tightly than & and |, so that x > 1 & y > 1 needs no brackets.
_NOT_RANK = 3
_RANKS = PYTHON_RANKS | {"|": 1, "&": 2, **dict.fromkeys(COMPARISONS, 4)}
_RANKS |= {"%in%": 7, "%%": 7, "%/%": 7, "^": PYTHON_RANKS["**"]}
_SYNONYMS = {"^": "**", "%%": "%", "%/%": "//"}
_LONGEST_WHOLE = 20  # digits; a longer number is kept as a float


class Parser:
    """Reads from the left. A formula takes its own operators, and asks here for each factor."""

    def __init__(self, text: str, place: str, earlier: bool = False) -> None:
        """`earlier` is for a fit in format 1 or 2, whose operators ranked as Python's do."""
        self.earlier = earlier
        self.text, self.place = text, place
        self.tokens, self.position, self.depth = tokens_of(text, place), 0, 0
        self.ranks = PYTHON_RANKS if earlier else _RANKS

    def peek(self, ahead: int = 0) -> Token:
        return self.tokens[min(self.position + ahead, len(self.tokens) - 1)]

    def take(self) -> Token:
        token = self.peek()
        self.position += 1
        return token

    def accept(self, sign: str) -> bool:
        """Takes that sign, if it is next."""
        is_next = self.peek().is_sign(sign)
        self.position += is_next
        return is_next

    def expect(self, sign: str) -> None:
        if not self.accept(sign):
            raise self.unreadable()

    def unreadable(self) -> InputError:
        where = "its end" if self.peek() == END else repr(self.peek().text)
        return InputError(
            f"{self.place}: cannot read {self.text!r} at {where}. Check its brackets and "
            "operators, and put a column name that has spaces between backticks."
        )

    @contextmanager
    def nested(self) -> Iterator[None]:
        self.depth += 1
        self._check_depth(self.depth)
        yield
        self.depth -= 1

    def _check_depth(self, depth: int) -> None:
        cure = "Use fewer brackets, or work out a part of it as a column."
        limits.check(self.place, depth, limits.NESTING, "levels of nesting", cure)

    def expression(self, above: int = 0) -> Node:
        """As far as the first operator whose rank is not `above` that."""
        with self.nested():
            node, wrapped = self._operand(), 0
            while (rank := self._next_rank()) > above:
                node = self._chain(node, rank)
                wrapped += 1
                self._check_depth(self.depth + wrapped)
        return node

    def _next_rank(self) -> int:
        return self.ranks.get(self.peek().text, 0) if self.peek().kind == "sign" else 0

    def _chain(self, first: Node, rank: int) -> Node:
        operands, signs = [first], list[str]()
        while self._next_rank() == rank:
            if signs and signs[0] in COMPARISONS:
                raise InputError(
                    f"{self.place}: {self.text!r} compares three things at once. Put each "
                    "comparison in brackets, as in (1 < x) & (x < 5)."
                )
            sign = self.take().text
            if sign == "%in%":
                left = Chain(tuple(operands), tuple(signs)) if signs else operands[0]
                return Call("isin", (left, self.expression(rank)))
            signs.append(_SYNONYMS.get(sign, sign))
            # Powers group from the right, and take a sign there: 2 ** -x ** 2.
            operands.append(self.expression(UNARY_RANK if signs[-1] == "**" else rank))
        return Chain(tuple(operands), tuple(signs))

    def _operand(self) -> Node:
        token = self.peek()
        if token.kind == "name" and token.text in _TRUTHS:
            return Constant(_TRUTHS[self.take().text])
        if token == Token("name", "c") and self.peek(1).is_sign("("):
            self.position += 2
            return Items(self._items(")"), "[]")
        if token.kind in ("name", "column"):
            return self.column_or_call()
        if token.kind == "text":
            return Constant(self.take().text)
        if token.kind == "number":
            digits = self.take().text.replace("_", "")
            is_whole = digits.isdigit() and len(digits) <= _LONGEST_WHOLE
            return Constant(int(digits) if is_whole else float(digits))
        if token.is_sign("+", "-", "~"):
            return Unary(self.take().text, self.expression(UNARY_RANK))
        if self.accept("!"):
            return Unary("~", self.expression(_NOT_RANK))
        if self.accept("["):
            return Items(self._items("]"), "[]")
        self.expect("(")
        items = self._items(")")
        only_brackets = len(items) == 1 and not self.peek(-2).is_sign(",")
        return items[0] if only_brackets else Items(items, "()")

    def _items(self, closing: str) -> tuple[Node, ...]:
        items = []
        while not self.accept(closing):
            items.append(self.expression())
            if not self.peek().is_sign(closing):
                self.expect(",")
        return tuple(items)

    def column_or_call(self) -> Node:
        token = self.take()
        if token.kind == "column" or not self.accept("("):
            return Column(token.text, quoted=token.kind == "column")
        arguments, keywords = [], dict[str, Node]()
        while not self.accept(")"):
            if self.peek().kind == "name" and self.peek(1).is_sign("="):
                if (key := self.peek().text) in keywords:
                    raise self.unreadable()
                self.position += 2
                keywords[key] = self.expression()
            else:
                arguments.append(self.expression())
            if not self.peek().is_sign(")"):
                self.expect(",")
        return Call(token.text, tuple(arguments), tuple(keywords.items()))


def parse_expression(text: str, place: str, earlier: bool = False) -> Node:
    parser = Parser(text, place, earlier)
    tree = parser.expression()
    if parser.peek() != END:
        raise parser.unreadable()
    return tree
