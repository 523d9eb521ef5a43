"""Wide vectors are fitted without Fisher's whole information. The plain way is the reference."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

import ebayes as eb
from ebayes.likelihoods import cells
from ebayes.marginals.vector_normal import profile
from tests.support import column, vectors


@pytest.mark.parametrize(("method", "rank", "kept"), [("em", 3, 0), ("reml", 8, 10**6)])
def test_the_wide_way_is_the_plain_way(method, rank, kept, monkeypatch):
    (y, cov), x = vectors(150, 8, rank), np.random.default_rng(1).normal(size=150)
    model = eb.MultiNormal(y, cov=cov, data={"x": x}, mean="~ x")
    plain = eb.fit(model, method)
    for module in (cells, profile):
        monkeypatch.setattr(module, "WIDE", 1)
    monkeypatch.setattr(profile, "_KEPT", kept)
    wide = eb.fit(model, method)
    assert wide.converged
    assert wide.log_marginal == pytest.approx(plain.log_marginal, abs=1e-3)
    assert (abs(column(wide) - column(plain)) < 0.005 * column(plain, "sd")).all()
    assert_allclose(column(wide, "sd"), column(plain, "sd"), rtol=0.02)


def test_53_categories_with_missing_cells(tmp_path):
    rng = np.random.default_rng(0)
    se = 10 ** rng.uniform(-0.5, 0.5, (120, 53))
    y = rng.normal(rng.normal(size=(120, 4)) @ rng.normal(size=(4, 53)), se)
    y[rng.random(y.shape) < 0.1] = np.nan
    fit = eb.fit(eb.MultiNormal(y, se))
    mean, cov, total = fit.prior["mean"], fit.prior["covariance"], 0
    for own, noise, seen in zip(y, se**2, ~np.isnan(y), strict=True):
        spread = (cov + np.diag(noise))[np.ix_(seen, seen)]
        total += multivariate_normal.logpdf(own[seen], mean[seen], spread)
    assert fit.converged
    assert fit.log_marginal == pytest.approx(total)
    own = fit.internal.posterior.inner
    draws, spread = own.draw(2000, rng, np.arange(106)), own.marginal.conditional(own.priors)[0].var
    assert_allclose(draws.var(axis=0), spread[0, :106], rtol=4.5 * (2 / 2000) ** 0.5)
    fit.save(tmp_path / "fit.nc")
    assert eb.load(tmp_path / "fit.nc").predict(y[:2], se[:2]).equals(fit.predict(y[:2], se[:2]))
