"""The recipe of docs/developing.md: one file gives a likelihood that everything else takes."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import ebayes as eb
from tests.likelihoods.exponential import Exponential
from tests.marginals.mixture.test_mixture_twins import check_density
from tests.support import column, refused


def simulated(size, seed=0):
    """Two kinds of unit, one of which waits four times as long."""
    rng = np.random.default_rng(seed)
    truth, waits = rng.choice([1, 4], size) * rng.lognormal(0, 0.1, size), rng.integers(1, 9, size)
    return pd.DataFrame({"total": rng.gamma(waits, truth), "waits": waits, "truth": truth})


def model(size=25, **more):
    return Exponential("total", "waits", data=simulated(size), **more)


def test_the_fit_follows_bayes_rule_on_its_atoms_and_no_other_atom_would_do_better():
    table, fit = simulated(200), eb.fit(model(200), interval="plug-in")

    def density(theta):
        return stats.gamma.pdf(table.total, table.waits, scale=theta[:, None])

    theta = np.exp(fit.prior["coef"]["Intercept"] + fit.prior["atoms"])
    joint = fit.prior["weights"][:, None] * density(theta)
    assert fit.log_marginal == pytest.approx(np.log(joint.sum(axis=0)).sum(), rel=1e-10)
    assert_allclose(column(fit), theta @ joint / joint.sum(axis=0), rtol=1e-9)
    assert (density(np.geomspace(0.05, 30, 2000)) / joint.sum(axis=0)).mean(axis=1).max() < 1.005


def test_components_with_a_width_are_integrated_accurately():
    table, fit = simulated(25), eb.fit(model(prior="point-normal"), interval="plug-in")
    center, null = fit.prior["coef"]["Intercept"], fit.prior["null_share"]

    def moment(power):
        def at(eta):
            return np.exp(power * eta) * stats.gamma.pdf(
                table.total, table.waits, scale=np.exp(eta)
            )

        slab = stats.norm(center, fit.prior["scale"])
        spread = integrate.quad_vec(lambda eta: at(eta) * slab.pdf(eta), *slab.interval(1 - 1e-14))
        return null * at(center) + (1 - null) * spread[0]

    assert fit.log_marginal == pytest.approx(np.log(moment(0)).sum(), abs=1e-4)
    assert_allclose(column(fit), moment(1) / moment(0), rtol=1e-4)


def test_default_intervals_cover_and_the_estimates_beat_the_raw_values():
    table = simulated(1500)
    units = eb.fit(Exponential("total", "waits", data=table)).to_frame()
    covered = table.truth.between(units.lower, units.upper).mean()
    assert covered > 0.95 - 3 * (0.95 * 0.05 / len(table)) ** 0.5
    assert ((units.estimate - table.truth) ** 2).sum() < ((units.observed - table.truth) ** 2).sum()


@pytest.mark.parametrize("prior", ["npmle", "point-normal"])
def test_the_twin_has_the_marginal_density(prior):
    check_density(model(prior=prior), np.random.default_rng(0))


@pytest.mark.slow
def test_it_samples_compares_ranks_and_saves(tmp_path):
    found = eb.compare(model(), seed=0, draws=500, tune=500, chains=2)
    assert list(found.fits) == ["ml", "pymc"]
    assert found.fits["pymc"].converged
    assert found.verdict in found.report(tmp_path / "r.html").read_text("utf-8")
    for fit in found.fits.values():
        fit.save(tmp_path / "fit.nc")
        loaded = eb.load(tmp_path / "fit.nc")
        assert eb.rank(loaded, 3, seed=0).equals(eb.rank(fit, 3, seed=0))
        assert loaded.predict(6.0, 2).equals(fit.predict(6.0, 2))


def test_groups_covariates_missing_units_and_messages_come_with_it():
    table = simulated(60).assign(g=list("ab") * 30, x=np.arange(60.0))
    table.loc[3, "total"] = np.nan
    fit = eb.fit(Exponential("total", "waits", data=table, by="g", mean="~ x"))
    assert np.isfinite(fit.to_frame()[["estimate", "lower", "upper"]]).all(axis=None)
    assert "No information on 1 unit" in fit.warnings[-1]
    with refused("row 1", "above zero"):
        Exponential([1, -1])
