"""The one pass of `sums`, compiled. A variance's leading bits name its band, the rest give t."""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from ebayes.numerics.arrays import Array, Positions, blocks, threaded
from ebayes.numerics.compiling import compiled, inlined, read_only

_REST, _TERMS = 48, 8  # 16 bands to an octave, on each of which 8 terms give 14 digits


def moments_by_cell(
    variance: Array, columns: list[Array], mean: float | None = None
) -> tuple[Array, Array]:
    """The two edges of each band that has units, and their sums of tⁿ·(zz′, 1).

    Given a `mean`, z is one and the last column's distance from that.
    """
    all_bits = read_only(variance).view(np.int64)
    width = len(columns) * (len(columns) + 1) // 2 + 1

    def of_part(part: slice) -> tuple[Positions, Array]:
        bits = all_bits[part]
        bands = np.arange(bits.min() >> _REST, (bits.max() >> _REST) + 1)
        moments = np.zeros((len(bands), width, _TERMS))
        if mean is None:
            _add(bits, tuple(read_only(z[part]) for z in columns), bands[0], moments.reshape(-1))
        else:
            _add_about(bits, read_only(columns[-1][part]), mean, bands[0], moments.reshape(-1))
            moments[:, -1] = moments[:, 0]
        used = moments[:, -1, 0] > 0
        return bands[used], moments[used]

    parts = threaded(of_part, blocks(len(variance), budget=125_000))
    bands = np.unique(np.concatenate([part for part, _ in parts]))
    total = np.zeros((len(bands), width, _TERMS))
    for piece, moments in parts:
        total[np.searchsorted(bands, piece)] += moments
    return (np.array([bands, bands + 1]) << _REST).view(np.float64), total.swapaxes(1, 2)


@compiled
def _add(bits: Positions, z: tuple[Array, ...], first: int, flat: Array) -> None:
    """The length of a tuple is known to the compiler, which can then unroll the inner loops."""
    width = len(z) * (len(z) + 1) // 2 + 1
    for i in range(len(bits)):
        at, powers = ((bits[i] >> _REST) - first) * width, _powers(bits[i])
        for a in range(len(z)):
            for b in range(a, len(z)):
                _add_row(flat, at, powers, z[a][i] * z[b][i])
                at += 1
        _add_row(flat, at, powers, 1.0)


@compiled
def _add_about(bits: Positions, x: Array, mean: float, first: int, flat: Array) -> None:
    for i in range(len(bits)):
        at, powers, gap = ((bits[i] >> _REST) - first) * 4, _powers(bits[i]), x[i] - mean
        _add_row(flat, at, powers, 1.0)
        _add_row(flat, at + 1, powers, gap)
        _add_row(flat, at + 2, powers, gap * gap)


@inlined
def _powers(bits: int) -> tuple[float, ...]:
    t = (bits & ((1 << _REST) - 1)) * 2.0 ** (1 - _REST) - 1
    square = t * t
    cube, fourth = square * t, square * square
    return 1.0, t, square, cube, fourth, fourth * t, fourth * square, fourth * cube


def _row_adder(_: Any, flat: Any, row: Any, powers: Any, weight: Any) -> Any:
    """Adds weight·powers to a row as one vector. Numba would take the numbers one at a time."""

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> None:
        kind = ir.VectorType(ir.DoubleType(), _TERMS)
        start = context.make_array(signature.args[0])(context, builder, given[0]).data
        offset = builder.mul(given[1], given[1].type(_TERMS))
        place = builder.bitcast(builder.gep(start, [offset]), kind.as_pointer())
        values = weights = kind(ir.Undefined)
        for n in range(_TERMS):
            lane = ir.IntType(32)(n)
            values = builder.insert_element(values, builder.extract_value(given[2], n), lane)
            weights = builder.insert_element(weights, given[3], lane)
        product = builder.fmul(values, weights, flags=["contract"])
        total = builder.fadd(builder.load(place, align=8), product, flags=["contract"])
        builder.store(total, place, align=8)

    return numba.void(flat, row, powers, weight), generate


_add_row = intrinsic(_row_adder)
