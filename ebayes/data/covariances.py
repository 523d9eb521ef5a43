"""Matrices that are given as covariances of errors."""

import numpy as np

from ebayes.data.errors import InputError
from ebayes.data.rows import Rows
from ebayes.numerics.arrays import Array, Mask


def checked_covariances(matrices: Array, rows: Rows) -> Array:
    """A stack of covariances whose rows, in turn, belong to `rows`; zero for missing estimates."""
    width = matrices.shape[1]
    seen: Mask = ~np.isnan(rows.columns["y"]).reshape(-1, width, 1)
    matrices = np.where(seen & seen.swapaxes(1, 2), matrices, 0)
    rows.refuse(
        np.ravel(~np.isfinite(matrices).all(axis=2)),
        lambda _: "its row of `cov=` is not finite",
        "Fill it in, or leave this estimate empty.",
    )
    variance = np.einsum("ncc->nc", matrices).ravel()
    rows.refuse(
        variance < 0, lambda i: f"the variance is negative ({variance[i]:g})", "Check `cov=`."
    )
    sd = np.sqrt(variance).reshape(-1, width, 1)
    mirrored, outer = matrices.swapaxes(1, 2), sd * sd.swapaxes(1, 2)
    uneven = (np.abs(matrices - mirrored) > 1e-8 * outer).reshape(-1, width)
    rows.refuse(
        np.asarray(uneven.any(axis=1)),
        lambda i: (
            "`cov=` is not symmetric between this and "
            + rows.name(i - i % width + int(uneven[i].argmax()))
        ),
        "Give the whole matrix, not one triangle.",
    )
    scaled = matrices / np.where(outer > 0, outer, 1e-150)
    bad = np.flatnonzero(np.linalg.eigvalsh(scaled)[:, 0] < -1e-10 * width)
    if len(bad):
        culprit = bad[0] * width + np.abs(np.linalg.eigh(scaled[bad[0]])[1][:, 0]).argmax()
        raise InputError(
            f"{rows.place(int(culprit))}: `cov=` has a negative eigenvalue, mostly through this "
            "row, so it is not a covariance. Check its entries, or give them to more digits."
        )
    return np.asarray((matrices + mirrored) / 2)
