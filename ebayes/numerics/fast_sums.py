"""The one pass of `sums`, compiled. A variance's leading bits name its band, the rest give t."""

import numpy as np

from ebayes.numerics.arrays import Array, Positions, blocks, threaded
from ebayes.numerics.compiling import compiled, inlined, read_only

_REST, _TERMS = 46, 6  # 64 bands to an octave, on each of which 6 terms give 14 digits


def moments_by_cell(variance: Array, columns: list[Array]) -> tuple[Array, Array]:
    """The two edges of each band that has units, and their sums of tⁿ·(zz′, 1)."""
    all_bits = np.ascontiguousarray(variance).view(np.int64)
    width = len(columns) * (len(columns) + 1) // 2 + 1

    def of_part(part: slice) -> tuple[Positions, Array]:
        bits = all_bits[part]
        bands = np.arange(bits.min() >> _REST, (bits.max() >> _REST) + 1)
        moments = np.zeros((len(bands), width, _TERMS))
        _add(bits, tuple(read_only(z[part]) for z in columns), bands[0], moments.reshape(-1))
        used = moments[:, -1, 0] > 0
        return bands[used], moments[used]

    parts = threaded(of_part, blocks(len(variance), budget=1 << 16))
    bands = np.unique(np.concatenate([own for own, _ in parts]))
    total = np.zeros((len(bands), width, _TERMS))
    for own, moments in parts:
        total[np.searchsorted(bands, own)] += moments
    return (np.array([bands, bands + 1]) << _REST).view(np.float64), total.swapaxes(1, 2)


@compiled
def _add(bits: Positions, z: tuple[Array, ...], first: int, flat: Array) -> None:
    """The length of a tuple is known to the compiler, which can then unroll the inner loops."""
    width = len(z) * (len(z) + 1) // 2 + 1
    for i in range(len(bits)):
        at = ((bits[i] >> _REST) - first) * width * _TERMS
        t = (bits[i] & ((1 << _REST) - 1)) * 2.0 ** (1 - _REST) - 1
        square = t * t
        powers = (1.0, t, square, square * t, square * square, square * square * t)
        for a in range(len(z)):
            for b in range(a, len(z)):
                _add_powers(flat, at, powers, z[a][i] * z[b][i])
                at += _TERMS
        _add_powers(flat, at, powers, 1.0)


@inlined
def _add_powers(flat: Array, at: int, powers: tuple[float, ...], weight: float) -> None:
    for n in range(_TERMS):
        flat[np.uint64(at + n)] += weight * powers[n]  # unsigned, which spares a check
