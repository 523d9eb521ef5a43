"""The loops that stand in for PyTensor's operations, beside those operations in Python."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ebayes.bayes import compat


@pytest.mark.parametrize("layout", ["C", "F"])
def test_each_loop_is_used_and_gives_what_its_operation_does(layout):
    compat.load()
    import pytensor
    import pytensor.tensor as pt

    from ebayes.bayes import loops, rewrites

    inputs = a, v, m, t, at = pt.dscalar(), pt.dvector(), pt.dmatrix(), pt.dtensor3(), pt.ivector()
    filled = [pt.full(v.shape, a), pt.full(m.shape, a)]
    sums = [v.sum(), m.sum(), m.sum(axis=0), m.sum(axis=1), t.sum(axis=2)]
    expanded = [a[None], v[:, None], m[:, None, :]]
    added = pytensor.grad((v[at] ** 2).sum(), v)
    outputs = [*filled, *sums, *expanded, added, m.T, t.sum(axis=1), at.sum()]
    quick = pytensor.function(inputs, outputs, mode=rewrites.quick_mode())
    slow = pytensor.function(inputs, outputs, mode=pytensor.compile.Mode("py", None))

    rng = np.random.default_rng(0)
    values = [
        np.array(rng.normal(size=shape), order=layout) for shape in ((), 4, (3, 5), (2, 3, 4))
    ]
    values.append(np.array([3, 0, 3, -1, 1], np.int32))
    for found, expected in zip(quick(*values), slow(*values), strict=True):
        assert found.shape == expected.shape
        assert_allclose(found, expected, rtol=1e-12)
    used = {getattr(node.op, "loop", None) for node in quick.maker.fgraph.apply_nodes}
    assert used >= {loops._vector, loops._matrix, *loops._SUMS.values()}
    assert loops._add_at in used or not hasattr(pt.subtensor, "AdvancedIncSubtensor1")
