"""What must hold for every family, prior and method, on data that are as uneven as they come.

The data are simulated. Precisions and sizes span up to twelve orders of magnitude, with ties, zeros
and one wild unit.
"""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ebayes as eb
from ebayes.marginals.patterns.marginal import LEAST_UNITS
from ebayes.models import FAMILIES
from tests.support import methods_of, priors_of

VECTORS = {eb.MultiNormal: eb.Normal, eb.MultiBinomial: eb.Binomial}
CASES = [(f, priors_of(f)[0], method) for f in FAMILIES for method in methods_of(f)]
CASES += [(f, prior, "ml") for f in FAMILIES for prior in priors_of(f)[1:]]
ORDERS = (2, 6, 12)
UNITS = 24

pytestmark = [
    pytest.mark.slow,
    pytest.mark.parametrize("orders", ORDERS),
    pytest.mark.parametrize(
        ("family", "prior", "method"), CASES, ids=[f"{f.__name__}-{p}-{m}" for f, p, m in CASES]
    ),
]


def table(family, orders, prior, seed=0):
    """Row 0 is the most precise, rows 1 and 2 are tied, row 3 is zero and row 4 is wild."""
    if family in VECTORS:
        parts = [table(VECTORS[family], orders, prior, 2 * seed + c).assign(c=c) for c in (0, 1)]
        return pd.concat(parts).assign(x=np.tile(parts[0].x, 2)).sort_index(kind="stable")
    rng = np.random.default_rng([orders, seed])
    count = LEAST_UNITS if prior == "mixture" else UNITS
    size = 10 ** np.r_[orders + 1.5, rng.uniform(0.5, orders + 0.5, count - 1)]
    size[3], truth = size.min(), rng.beta(3, 40, count)
    truth[4] = 0.9
    if family is eb.Normal:
        b = (0.1 / size if orders < 12 else 1e5 / size**2) ** 0.5
        a = rng.normal(truth, b)
    else:
        b = size.round()
        a = rng.binomial(b.astype(int), truth).astype(float)
    a[2], b[2], a[3] = a[1], b[1], 0
    return pd.DataFrame({"name": range(count), "a": a, "b": b, "x": rng.normal(size=count)})


def fitted(family, prior, method, data, **options):
    layout = {"category": "c"} if family in VECTORS else {}
    model = family("a", "b", data=data, unit="name", prior=prior, **layout)
    fit = eb.fit(model, method, **options, **({"along": "x"} if method == "spline" else {}))
    assert fit.converged
    return fit


def same(first, second, tolerance):
    """To so many of each unit's own sds, or to the digits that a number has."""
    for name in ("estimate", "lower", "upper"):
        gap = np.abs(first[name].to_numpy() - second[name].to_numpy())
        assert (gap <= tolerance * first["sd"].to_numpy() + 1e-13 * first[name].abs()).all(), name


def test_limits_are_quantiles_and_hold_the_estimate(family, prior, method, orders):
    fit = fitted(family, prior, method, table(family, orders, prior))
    units, count = fit.to_frame(), 4000
    assert np.isfinite(units[["estimate", "sd", "lower", "upper"]]).all(axis=None)
    assert units.estimate.between(units.lower, units.upper).all()
    draws = fit.internal.posterior.draw(count, np.random.default_rng(0))
    for end, share in (("lower", 0.025), ("upper", 0.975)):
        limit = units[end].to_numpy()
        found = eb.threshold(fit, limit)
        # Where a limit is at an end of the range, more than the tail may sit on it.
        inside = ~np.isin(limit, fit.model.support)
        assert_allclose(found.p_above[inside], 1 - share, atol=0.002)
        error = 0.002 + 4.5 * (0.025 * 0.975 / count) ** 0.5
        assert_allclose((draws <= limit).mean(axis=0)[inside], share, atol=error)


def test_a_very_precise_unit_stays_by_its_raw_value(family, prior, method, orders):
    fit = fitted(family, prior, method, table(family, orders, prior))
    best, collapsed = fit.to_frame().iloc[0], "collapsed" in " ".join(fit.warnings)
    # One factor for all moves no unit by more than the root of their number.
    reach = UNITS**0.5 if method == "james-stein" else 3
    assert abs(best.estimate - best.observed) < reach * best.se or collapsed  # brier-zacks does


def test_rescaling_changes_nothing(family, prior, method, orders):
    data = table(family, orders, prior)
    units = fitted(family, prior, method, data).to_frame()
    for factor in (2.0**-20 / 3, 1e6):
        if family in (eb.Normal, eb.MultiNormal):
            other = fitted(family, prior, method, data.assign(a=data.a * factor, b=data.b * factor))
        elif family is eb.Poisson:
            other = fitted(family, prior, method, data.assign(b=data.b / factor))
        else:
            layout = {"category": "c"} if family in VECTORS else {}
            model = family("a", "b", data=data, unit="name", prior=prior, per=factor, **layout)
            other = eb.fit(model, method, **({"along": "x"} if method == "spline" else {}))
        same(units, other.to_frame()[["estimate", "lower", "upper"]] / factor, 0.01)


def test_a_unit_without_information_changes_nothing(family, prior, method, orders):
    data = table(family, orders, prior)
    size = {eb.Normal: 1e6 * data.b.max(), eb.Poisson: 1e-9}.get(VECTORS.get(family, family), 0)
    more = pd.concat([data, data[data.name == 5].assign(name=-1, a=0.0, b=size)])
    fit, fuller = (fitted(family, prior, method, d) for d in (data, more))
    same(fit.to_frame(), fuller.to_frame()[: len(data)], 1e-6)
    assert "(-1)" in " ".join(fuller.warnings)
