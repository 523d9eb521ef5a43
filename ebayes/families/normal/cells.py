"""The one pass of `sums`, compiled. A variance's leading bits name its band, the rest give t."""

import numpy as np

from ebayes.core.arrays import Array, Positions
from ebayes.core.compiling import compiled

_REST, _TERMS = 48, 8  # 16 bands to an octave, on each of which 8 terms reach rounding error


def moments_by_cell(variance: Array, columns: list[Array]) -> tuple[Array, Array]:
    """The two edges of each band that has units, and their sums of tⁿ·(zz′, 1)."""
    bits = np.ascontiguousarray(variance).view(np.int64)
    bands = np.arange(bits.min() >> _REST, (bits.max() >> _REST) + 1)
    moments = np.zeros((len(bands), len(columns) * (len(columns) + 1) // 2 + 1, _TERMS))
    for start in range(0, len(bits), 8192):
        part = slice(start, start + 8192)
        _add(bits[part].copy(), np.array([z[part] for z in columns]), bands[0], moments)
    used = moments[:, -1, 0] > 0
    edges = (np.array([bands[used], bands[used] + 1]) << _REST).view(np.float64)
    return edges, moments[used].swapaxes(1, 2)


@compiled
def _add(bits: Positions, z: Array, first: int, moments: Array) -> None:
    for i in range(len(bits)):
        band, pair = (bits[i] >> _REST) - first, 0
        t = (bits[i] & ((1 << _REST) - 1)) * 2.0 ** (1 - _REST) - 1
        t2 = t * t
        t4 = t2 * t2
        powers = (1.0, t, t2, t2 * t, t4, t4 * t, t4 * t2, t4 * t2 * t)
        for a in range(len(z)):
            for b in range(a, len(z)):
                product = z[a, i] * z[b, i]
                for n in range(_TERMS):
                    moments[band, pair, n] += product * powers[n]
                pair += 1
        for n in range(_TERMS):
            moments[band, pair, n] += powers[n]
