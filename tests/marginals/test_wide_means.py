"""Means with many categories take other kernels, and give the answers of the plain ones."""

import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ebayes as eb
from tests.support import column

_rng = np.random.default_rng(0)
SIMULATED = pd.DataFrame({"g": np.arange(1500) % 60, "h": _rng.integers(0, 25, 1500)})
_eta = _rng.normal(0, 0.4, 60)[SIMULATED.g] + _rng.normal(0, 0.3, 25)[SIMULATED.h]
SIMULATED = SIMULATED.assign(
    x=_rng.normal(size=1500),
    se=np.exp(_rng.normal(0, 0.7, 1500)),
    y=_rng.normal(_eta, 1.5),
    count=_rng.poisson(np.exp(2 + _eta) * _rng.gamma(5, 0.2, 1500)),
    t=_rng.integers(0, 6, 1500),
)
MODELS = {
    "estimates": lambda: eb.Normal("y", "se", data=SIMULATED, mean="~ x + C(g)"),
    "counts": lambda: eb.Poisson("count", data=SIMULATED, mean="~ x + C(g)"),
    "records": lambda: eb.Normal("y", data=SIMULATED, mean="~ x + C(g) + (1 | h)"),
    "a field": lambda: eb.Poisson("count", data=SIMULATED, mean="~ C(g) + rw1(t | h)"),
}


@pytest.mark.parametrize("name", MODELS)
def test_wide_and_plain_agree(name, monkeypatch):
    wide = eb.fit(MODELS[name]())
    assert np.count_nonzero(wide.model.design.basis) <= 3 * 1500
    for key, module in list(sys.modules.items()):
        # The samples of a large table of counts stay the same, so that only the kernels differ.
        if key.startswith("ebayes.") and hasattr(module, "WIDE") and "evidence" not in key:
            monkeypatch.setattr(module, "WIDE", 1000)
    plain = eb.fit(MODELS[name]())
    assert wide.log_marginal == pytest.approx(plain.log_marginal, abs=1e-5)
    for part in ("estimate", "lower", "upper"):
        assert_allclose(
            (column(wide, part) - column(plain, part)) / column(plain, "sd"), 0, atol=1e-3
        )
