"""Operations that stand in for PyTensor's own, in a graph that is to become machine code."""

from collections.abc import Sequence
from typing import Any

import pytensor.tensor as pt
from pytensor.compile.mode import get_mode
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.rewriting.utils import rewrite_graph

from ebayes.bayes.loops import by_loops

_LAST = 99  # among PyTensor's rewrites, which know only its own operations


def portable(outputs: Sequence[Any]) -> list[Any]:
    """Without calls to addresses that hold in this process alone."""
    return list(rewrite_graph(list(outputs), include=(), custom_rewrite=in2out(_plain_digamma)))


def quick_mode() -> Any:
    """PyTensor's for Numba, but for what is slow to compile."""
    return get_mode("NUMBA").register((in2out(by_loops), _LAST))


@node_rewriter([pt.psi])  # type: ignore[untyped-decorator]
def _plain_digamma(_: Any, node: Any) -> list[Any]:
    """For x > 0, to 1e-12. PyTensor's own would call SciPy at an address of this process."""
    x = node.inputs[0].astype("float64")
    over = (x + 8) ** -2
    series = 1 / 12 - over * (1 / 120 - over * (1 / 252 - over * (1 / 240 - over / 132)))
    steps = sum((2 * x + 7) / ((x + k) * (x + 7 - k)) for k in range(4))
    return [(pt.log(x + 8) - 0.5 / (x + 8) - over * series - steps).astype(node.outputs[0].dtype)]
