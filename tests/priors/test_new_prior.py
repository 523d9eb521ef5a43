"""The recipe of docs/developing.md: one class gives a prior that any scalar model takes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import ebayes as eb
from ebayes.priors.parametric import Parametric
from tests.marginals.mixture.test_mixture_twins import check_density
from tests.support import column, rat_tumors, refused


class Contaminated(Parametric):
    """Tukey's: a normal distribution, in which a share of the units has three times the sd."""

    name, other = "contaminated", "wild_share"

    def components(self, xp, grid, scale, u):
        return xp.log(xp.stack([1 - u / 2, u / 2])), np.array([1.0, 9.0]) * scale**2

    def other_at(self, u):
        return u / 2


def simulated(size):
    rng = np.random.default_rng(0)
    se = rng.uniform(0.3, 1, size)
    return rng.normal(2, np.hypot(se, rng.choice([1, 3], size, p=[0.8, 0.2]))), se


def test_the_fit_is_the_peak_of_its_likelihood():
    y, se = simulated(500)
    fit = eb.fit(eb.Normal(y, se, prior=Contaminated()))

    def height(mean, scale, share):
        usual, wild = (stats.norm.pdf(y, mean, np.hypot(se, k * scale)) for k in (1, 3))
        return np.log((1 - share) * usual + share * wild).sum()

    best = np.array([fit.prior["coef"]["Intercept"], fit.prior["scale"], fit.prior["wild_share"]])
    assert fit.log_marginal == pytest.approx(height(*best), rel=1e-10)
    for step in np.vstack([np.eye(3), -np.eye(3)]):
        assert height(*best + 0.003 * step) < fit.log_marginal


def test_for_counts_it_is_a_prior_on_the_link_scale():
    model = rat_tumors()
    y, n = model.likelihood.count, model.size
    fit = eb.fit(eb.Binomial(y, n, prior=Contaminated()), interval="plug-in")
    z, share = np.linspace(-30, 30, 6001), fit.prior["wild_share"]
    theta = expit(fit.prior["coef"]["Intercept"] + fit.prior["scale"] * z)
    weight = 0.01 * ((1 - share) * stats.norm.pdf(z) + share * stats.norm.pdf(z, 0, 3))
    joint = weight[:, None] * stats.binom.pmf(y, n, theta[:, None])
    assert fit.log_marginal == pytest.approx(np.log(joint.sum(axis=0)).sum(), abs=1e-4)
    assert_allclose(column(fit), theta @ joint / joint.sum(axis=0), rtol=1e-4)


@pytest.mark.slow
def test_it_samples_compares_ranks_and_saves(tmp_path):
    model = eb.Normal(*simulated(25), prior=Contaminated())
    check_density(model, np.random.default_rng(0))
    found = eb.compare(model, seed=0, draws=500, tune=500, chains=2)
    assert found.fits["pymc"].converged
    assert found.verdict in found.report(tmp_path / "r.html").read_text("utf-8")
    for name in ("ml", "pymc"):
        found.fits[name].save(tmp_path / "fit.nc")
        loaded = eb.load(tmp_path / "fit.nc")
        assert repr(loaded) == repr(found.fits[name])
        assert eb.rank(loaded, 3, seed=0).equals(eb.rank(found.fits[name], 3, seed=0))


def test_a_saved_fit_asks_for_the_code_of_its_prior(tmp_path, monkeypatch):
    eb.fit(eb.Normal(*simulated(25), prior=Contaminated())).save(tmp_path / "fit.nc")
    monkeypatch.setattr(Contaminated, "name", "another")
    with refused("contaminated", "Import its code"):
        eb.load(tmp_path / "fit.nc")
