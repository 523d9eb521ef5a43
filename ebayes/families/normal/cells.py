"""The one pass of `sums`, compiled. A variance's leading bits name its band, the rest give t."""

import numpy as np

from ebayes.core.arrays import Array, Positions
from ebayes.core.compiling import compiled

_REST, _TERMS = 46, 6  # 64 bands to an octave, on each of which 6 terms give 14 digits


def moments_by_cell(variance: Array, columns: list[Array]) -> tuple[Array, Array]:
    """The two edges of each band that has units, and their sums of tⁿ·(zz′, 1)."""
    bits = np.ascontiguousarray(variance).view(np.int64)
    bands = np.arange(bits.min() >> _REST, (bits.max() >> _REST) + 1)
    moments = np.zeros((len(bands), len(columns) * (len(columns) + 1) // 2 + 1, _TERMS))
    for start in range(0, len(bits), 8192):
        part = slice(start, start + 8192)
        _add(bits[part], np.array([z[part] for z in columns]), bands[0], moments)
    used = moments[:, -1, 0] > 0
    edges = (np.array([bands[used], bands[used] + 1]) << _REST).view(np.float64)
    return edges, moments[used].swapaxes(1, 2)


@compiled
def _add(bits: Positions, z: Array, first: int, moments: Array) -> None:
    flat, width = moments.reshape(-1), moments.shape[1] * _TERMS
    start = ((bits >> _REST) - first) * width
    t = (bits & ((1 << _REST) - 1)) * 2.0 ** (1 - _REST) - 1
    for a in range(len(z)):
        for b in range(a, len(z)):
            _add_powers(flat, start, t, z[a] * z[b])
            flat = flat[_TERMS:]
    _add_powers(flat, start, t, np.ones(len(t)))


@compiled
def _add_powers(flat: Array, start: Positions, t: Array, weight: Array) -> None:
    for i in range(len(t)):
        term = weight[i]
        for n in range(_TERMS):
            flat[np.uint64(start[i] + n)] += term  # unsigned, which spares a check
            term *= t[i]
