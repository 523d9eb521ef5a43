"""Each family's twin is the model that is fitted."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp

import ebayes as eb
from ebayes.fitting.twins import twin_of
from ebayes.marginals.registry import join
from tests.families.tables import KINDS, model
from tests.families.test_shared_errors import covariance
from tests.marginals.latent_gaussian import tables
from tests.marginals.latent_gaussian.test_level_twins import evaluated
from tests.support import column, interpreted, sampling, unconstrained, value_shapes


@pytest.mark.slow
@pytest.mark.each_pymc
@pytest.mark.parametrize("kind", KINDS)
def test_the_twin_integrates_to_the_marginal_likelihood(kind):
    fitted = model(kind, "x + offset(t / 20) + (1 | g)")
    twin, marginal = twin_of(fitted, "default"), join(fitted)
    built, grid = twin.build("noncentered", True), np.arange(-7, 7, 0.1)
    point = {name: np.full(shape, 0.02) for name, shape in value_shapes(built).items()}
    rows, g = interpreted(built, built.logp(built.observed_RVs, sum=False)), fitted.rows.frame.g
    heights = [np.bincount(g, rows(point | {"g_effect_raw": np.full((12, 1), z)})[0]) for z in grid]
    total = logsumexp(np.array(heights) + stats.norm.logpdf(grid)[:, None], axis=0, b=0.1).sum()
    density, raw = evaluated(built, point, built.observed_RVs)
    prior = twin.priors(raw)
    assert marginal.log_marginal(prior.definite())[0] == pytest.approx(total, abs=2e-3)
    if not fitted.likelihood.is_normal:
        assert_allclose(raw["theta"], marginal.draw(prior, np.random.default_rng(0)))

    textbook = eb.to_pymc(fitted, "centered")
    known = {name: values[0] for name, values in raw.items()}
    known["coef"] = fitted.design.to_coef @ prior.coef[0]
    same = evaluated(textbook, unconstrained(textbook, known), textbook.observed_RVs)[0]
    assert same == pytest.approx(density)


SAMPLED = {
    "ordinal": lambda: model("ordinal"),
    "zeros": lambda: model("poisson, zeros"),
    "dispersion": lambda: model("normal, dispersion", weights="w"),
    "correlated errors": lambda: eb.Normal(
        "y", cov=covariance("g"), data=tables.TABLE, mean="~ x + (1 | g)", spread="~ x"
    ),
}


@pytest.mark.slow
@sampling("families")
@pytest.mark.parametrize("kind", SAMPLED)
def test_nuts_agrees_with_quadrature_and_is_reported_and_saved(kind, tmp_path):
    comparison = eb.compare(SAMPLED[kind](), seed=0, chains=2, draws=2000)
    theirs, ours = comparison.fits["pymc"], eb.fit(SAMPLED[kind](), "quadrature")
    error = 4 * theirs.diagnostics["mcse"]
    assert np.max(np.abs(column(ours) - column(theirs)) / column(theirs, "sd")) < 0.1 + error
    assert_allclose(column(ours, "sd"), column(theirs, "sd"), rtol=0.08 + error)
    for key in {"cuts", "zero", "dispersion", "spread"} & ours.prior.keys():
        a, b, sd = (
            np.array([*part.values()] if isinstance(part, dict) else part)
            for part in (ours.prior[key], theirs.prior[key], theirs.prior[f"{key}_se"])
        )
        assert np.max(np.abs(a - b) / sd) < 0.1 + error
    assert 'id="quantities"' in comparison.report(tmp_path / "r.html").read_text("utf-8")
    theirs.save(tmp_path / "fit.nc")
    assert eb.load(tmp_path / "fit.nc").to_frame().equals(theirs.to_frame())
