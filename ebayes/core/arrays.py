"""Array types, and blocking that keeps temporaries in the processor's cache."""

from collections.abc import Iterator
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
Mask: TypeAlias = NDArray[np.bool_]
Positions: TypeAlias = NDArray[np.intp]
Selection: TypeAlias = slice | Positions
Seed: TypeAlias = int | np.random.Generator | None

ALL = slice(None)


def blocks(size: int, width: int = 1, budget: int = 1 << 15) -> Iterator[slice]:
    """Cut `size` items, each `width` numbers wide, into slices of about `budget` numbers."""
    step = max(1, budget // max(1, width))
    for start in range(0, size, step):
        yield slice(start, min(start + step, size))
