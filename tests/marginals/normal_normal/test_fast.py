import numpy as np
import pytest
from numpy.testing import assert_allclose

import ebayes as eb
from ebayes.marginals.normal_normal import fast, methods


@pytest.mark.parametrize("spread", [0, 1])
@pytest.mark.parametrize("interval", ["adjusted", "plug-in", "robust"])
@pytest.mark.parametrize("method", ["reml", "moments", "adm", "efron-morris", "huber"])
def test_the_kernel_gives_the_plain_summary(method, interval, spread, monkeypatch):
    rng = np.random.default_rng(0)
    se = rng.uniform(0.5, 1.5, 200)
    y = rng.normal(1000, np.hypot(0.7 * se, spread))
    y[0] = np.nan
    if method == "reml":
        se[1] = 0
    plain = eb.fit(eb.Normal(y, se), method, interval=interval, level=0.9)
    calls, kernel = [], fast.summarize
    monkeypatch.setattr(methods, "MANY", 1)
    monkeypatch.setattr(fast, "summarize", lambda *a: calls.append(a) or kernel(*a))
    tuned = eb.fit(eb.Normal(y, se), method, interval=interval, level=0.9)
    if method == "reml":
        assert bool(calls) == (interval != "robust")
    for name in ("estimate", "sd", "lower", "upper", "shrinkage"):
        assert_allclose(tuned.units[name], plain.units[name], rtol=1e-10, atol=1e-12)


def test_the_kernel_reports_limits_that_miss_their_estimates(monkeypatch):
    y = np.r_[np.linspace(-1.2, 1.2, 199), 7]
    plain = eb.fit(eb.Normal(y, 1), level=0.05).units
    monkeypatch.setattr(methods, "MANY", 1)
    tuned = eb.fit(eb.Normal(y, 1), level=0.05)
    own = tuned.internal.posterior.inner.summary(0.05)
    assert (own["lower"] > own["estimate"]).any()
    assert_allclose(tuned.units.lower, plain.lower, atol=1e-9)
    assert (tuned.units.lower <= tuned.units.estimate).all()
