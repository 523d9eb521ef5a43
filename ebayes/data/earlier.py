"""Arithmetic as a fit in format 1 or 2 did it, so that it still predicts what it did.

The operators act on the columns as they stand: true + true is true, and small integers wrap around.
"""

from typing import Any

import numpy as np
import pandas as pd

from ebayes.data.arithmetic import BINARY, UNARY, Evaluator
from ebayes.data.syntax import Chain, Node, Unary


class EarlierEvaluator(Evaluator):
    def numbers(self, node: Node) -> Any:
        value = self.value(node)
        if isinstance(value, str | list) or _holds_text(value):
            return super().numbers(node)
        return value if isinstance(value, pd.Series | int | float) else np.asarray(value)

    def unary(self, node: Unary) -> Any:
        return UNARY[node.sign](self.numbers(node.operand))

    def chain(self, node: Chain) -> Any:
        joins_text = set(node.signs) == {"+"} and all(
            part.column is not None and _holds_text(self.value(part)) for part in node.operands
        )
        operands = map(self.value if joins_text else self.numbers, node.operands)
        total = next(operands)
        for sign, operand in zip(node.signs, operands, strict=True):
            if sign == "**" and np.ndim(total) == np.ndim(operand) == 0:
                total = np.float64(total)  # a power of Python's integers has no bound on its size
            total = BINARY[sign](total, operand)
        return total

    def compared(self, node: Chain) -> Any:
        return BINARY[node.signs[0]](*map(self.value, node.operands))


def _holds_text(value: Any) -> bool:
    return isinstance(value, pd.Series) and value.infer_objects().dtype.kind in "OU"
