"""The compiled fit of many groups, against one fit for each."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ebayes as eb
from ebayes.marginals.normal_normal import many_groups
from ebayes.marginals.normal_normal.many_groups import Deferred
from tests.support import column


def simulated():
    """Groups of 1 to 200 units on scales from 1e-8 to 1e8, with missing and exact ones."""
    rng = np.random.default_rng(0)
    by = rng.permutation(np.repeat(range(60), [200, *rng.integers(1, 16, 59)]))
    scale = 10.0 ** rng.integers(-8, 9, 60)[by]
    se = 10 ** rng.uniform(-1.5, 1.5, len(by))
    y = rng.normal(5, np.hypot(se, 10 ** rng.uniform(-2, 2, 60)[by]))
    y[rng.random(len(y)) < 0.05], se[np.argmax(by == 7)] = np.nan, 0
    return pd.DataFrame({"y": y * scale, "se": se * scale, "by": by, "mean": 5 * scale})


@pytest.mark.parametrize(
    ("mean", "method", "interval"),
    [("~ 1", "reml", "adjusted"), ("~ 1", "ml", "plug-in"), ("mean", "ml", "adjusted")],
)
def test_all_at_once_is_one_by_one(mean, method, interval, monkeypatch, tmp_path):
    table = simulated()
    model = eb.Normal("y", "se", data=table, by="by", mean=mean)
    plain = eb.fit(model, method, interval=interval, level=0.9)
    monkeypatch.setattr(many_groups, "_MANY", 1)
    monkeypatch.setattr("ebayes.marginals.normal_normal.many_groups._TOGETHER", 7)
    tuned = eb.fit(model, method, interval=interval, level=0.9)
    assert sum(isinstance(part, Deferred) for part in tuned.internal.posterior.own.values()) > 50
    assert tuned.warnings == plain.warnings
    assert tuned.log_marginal == pytest.approx(plain.log_marginal, abs=1e-6)
    for group, prior in plain.prior.items():
        assert list(tuned.prior[group]) == list(prior)
        for name, value in prior.items():
            assert tuned.prior[group][name] == pytest.approx(value, rel=1e-6, abs=0)
    for name in ("estimate", "sd", "lower", "upper", "shrinkage", "fallback"):
        assert_allclose(column(tuned, name), column(plain, name), rtol=1e-4)
    tuned.save(tmp_path / "fit.nc")
    assert eb.load(tmp_path / "fit.nc").predict(table[:9]).equals(plain.predict(table[:9]))
