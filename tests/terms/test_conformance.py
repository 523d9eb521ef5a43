"""Every likelihood with every term, on one simulated panel. Some of each are from outside."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from scipy.special import expit

import ebayes as eb
from ebayes.data.bars import CALLS
from ebayes.likelihoods.families import SHIPPED
from ebayes.marginals.latent_gaussian.objective import Objective, Trial
from ebayes.marginals.refusals import REFUSALS
from ebayes.marginals.registry import join
from tests.likelihoods.exponential import Exponential
from tests.marginals.latent_gaussian.panels import MAP, PANEL
from tests.marginals.latent_gaussian.tables import KINDS
from tests.support import ROOT
from tests.terms.outside import InverseGaussian

_rng = np.random.default_rng(1)
TABLE = PANEL.assign(
    cost=_rng.gamma(8, np.exp(PANEL.y / 2) / 8),
    total=_rng.gamma(PANEL.n, np.exp(PANEL.y)),
    other=_rng.integers(5, size=len(PANEL)),
    share=_rng.beta(8 * expit(PANEL.y), 8 * expit(-PANEL.y)),
    rating=np.digitize(2 * PANEL.y + _rng.logistic(size=len(PANEL)), [-2, 0, 2]),
)
COV = np.outer(TABLE.se, TABLE.se) * (np.equal.outer(*[TABLE.area.values] * 2) + np.eye(len(TABLE)))
TERMS = {
    "": ["(1 | top)", "(x | area)"],
    "spatial": ["spatial(area)"],
    "ar1": ["ar1(year | area)"],
    "rw1": ["rw1(year)"],
    "rw2": ["rw2(year)"],
    "s": ["s(x)"],
    "members": ["members(top, other)"],
    "cycle": ["cycle(year)"],
}
EVERY_TERM = [term for terms in TERMS.values() for term in terms]


def of_family(family, **options):
    outcome = {"beta": "share", "negative-binomial": "events", "ordinal": "rating"}.get(
        family, "cost"
    )
    return lambda mean, **more: eb.from_formula(
        f"{outcome} {mean}", family=family, **more, **options
    )


LIKELIHOODS = {
    **KINDS,
    **{
        f"{name} records": of_family(name)
        for name in SHIPPED
        if name not in ("normal", "binomial", "poisson")  # which are among the kinds
    },
    "extra zeros": of_family("negative-binomial", zero="~ 1", dispersion="~ x"),
    "outside records": of_family(InverseGaussian),
    "outside sizes": lambda **more: Exponential("total", "n", **more),
}
REFUSED = {
    "a vector for each unit": lambda **more: eb.MultiNormal(
        ["y", "y"], se=["se", "se"], category=["a", "b"], **more
    ),
    "a mixture prior": lambda **more: eb.Normal("y", "se", prior="npmle", **more),
    "one number for `df=`": lambda **more: eb.Normal("y", "se", df=10, **more),
    "a number for `spread=`": lambda **more: eb.Poisson("events", "n", spread=0.1, **more),
    "`spread=` and no prior for the rows": lambda **more: eb.Normal("y", spread="~ x", **more),
}


def model(make, term):
    chart = {"neighbours": MAP} if "spatial" in term else {}
    return make(data=TABLE, mean=f"~ x + {term}", **chart)


def correlated(**more):
    return eb.Normal("y", cov=COV, spread="~ x", **more)


@pytest.mark.parametrize("term", EVERY_TERM)
def test_correlated_errors_take_every_term(term, tmp_path):
    """Errors that are all but independent must give the fit of independent ones."""
    chart, nearly = partial(model, term=term), np.diag(TABLE.se**2) + 1e-9 * COV
    fit = eb.fit(chart(partial(eb.Normal, "y", cov=nearly)))
    same = eb.fit(chart(partial(eb.Normal, "y", "se")))
    pd.testing.assert_frame_equal(fit.to_frame(), same.to_frame(), atol=1e-3)
    fit = eb.fit(chart(correlated))
    fit.save(tmp_path / "fit.nc")
    new = [one.predict(TABLE[:5], se="se") for one in (fit, eb.load(tmp_path / "fit.nc"))]
    pd.testing.assert_frame_equal(*new, rtol=1e-5)


def test_no_term_is_left_out():
    assert TERMS.keys() == CALLS.keys()


@pytest.mark.slow
@pytest.mark.parametrize("term", EVERY_TERM)
@pytest.mark.parametrize("likelihood", LIKELIHOODS)
def test_a_pair_fits_predicts_and_is_saved(likelihood, term, tmp_path):
    fit = eb.fit(model(LIKELIHOODS[likelihood], term))
    units, (effects,) = fit.to_frame(), fit.effects.values()
    assert fit.converged
    for table in (units, effects):
        assert (table.lower <= table.estimate).all()
        assert (table.estimate <= table.upper).all()
    fit.save(tmp_path / "fit.nc")
    new = fit.predict(TABLE[:5])
    pd.testing.assert_frame_equal(eb.load(tmp_path / "fit.nc").predict(TABLE[:5]), new, rtol=1e-5)
    np.testing.assert_allclose(new.estimate, units.estimate[:5], rtol=1e-5, atol=1e-7)

    # The slope that the search follows is that of the log marginal likelihood itself.
    system = join(fit.model).system
    objective, latent = Objective(system, True), np.zeros(system.size)
    variances, rho = 0.3 * np.eye(system.width + 1), np.full(len(system.markov.serial), 0.5)
    slopes = Trial(objective, variances, latent, rho).slope
    for slope, direction in zip(slopes, system.directions, strict=False):
        up, down = (Trial(objective, variances + h * direction, latent, rho) for h in (1e-4, -1e-4))
        assert slope == pytest.approx((up.value - down.value) / 2e-4, rel=2e-3, abs=2e-3)


@pytest.mark.parametrize("term", EVERY_TERM)
@pytest.mark.parametrize("what", REFUSED)
def test_a_pair_that_cannot_work_is_refused_by_name(what, term):
    if "vector" in what and "spatial" in term:  # which take no map either
        term = "(1 | area)"
    with pytest.raises(eb.InputError, match="takes no grouping terms") as refusal:
        model(REFUSED[what], term)
    assert what in str(refusal.value)


def test_the_manual_shows_the_refusals():
    manual = (ROOT / "docs/limits.md").read_text(encoding="utf-8")
    assert [refusal.what for refusal in REFUSALS] == list(REFUSED)
    for what, reason, *_ in REFUSALS:
        assert f"| {what} | {reason} |" in manual


NEW_PAIRS = [
    ("gamma records", "s(x) + (1 | top)"),
    ("records", "s(x)"),
    ("outside records", "members(top, other) + cycle(year)"),
    ("gamma records", "(1 | top) + spatial(area)"),
    ("beta", "s(x)"),
    ("student records", "(1 | top)"),
    ("ordinal records", "(1 | top) + rw1(year)"),
    ("extra zeros", "(1 | top)"),
    ("correlated errors", "(1 | area)"),
    ("outside sizes", "(1 | area)"),
]


@pytest.mark.slow
@pytest.mark.parametrize(("likelihood", "term"), NEW_PAIRS)
def test_all_that_is_built_on_a_fit_works(likelihood, term):
    fit = eb.fit(model(LIKELIHOODS.get(likelihood, correlated), term))
    key = list(fit.effects)[-1]
    assert eb.diagnose(fit).value.notna().all()
    parts = eb.variance_components(fit)
    largest = parts.loc[parts.sd.idxmax()]
    hidden = np.pi**2 / 3 * largest.share / largest.sd**2 if "ordinal" in likelihood else 0
    assert parts.share.sum() + hidden == pytest.approx(1)
    for of in (None, key):
        curves = eb.risk_curves(fit, [0.05], of=of)
        assert (curves.bayes_risk <= curves.eb_risk).all()
        assert eb.simulate(fit, of=of, runs=3, seed=0).methods.risk.notna().all()
        assert eb.rank(fit, of=of, seed=0).p_top.sum() == pytest.approx(1, abs=0.01)
        for plot in (eb.plot_funnel, eb.plot_residuals, eb.plot_priors, eb.plot_shrinkage):
            assert plot(fit, of=of).lines
    assert eb.prior_errors(fit, "bootstrap", resamples=10, seed=0).se.notna().all()
    assert np.isfinite(eb.cross_validate({"fit": fit}, folds=2, seed=0).iloc[0, 1])
    assert eb.control_limits(fit).predictive_limit.notna().all()
    pyplot.close("all")


@pytest.mark.slow
@pytest.mark.parametrize(("likelihood", "term"), NEW_PAIRS[:3])
def test_the_twin_agrees_and_the_report_is_written(likelihood, term, tmp_path):
    comparison = eb.compare(model(LIKELIHOODS[likelihood], term), seed=0, chains=2)
    assert comparison.agreement["mean_gap_sd"] < 0.25  # the verdict's own limit for one unit
    assert comparison.agreement["adjusted_width_ratio"] == pytest.approx(1, abs=0.25)
    page = comparison.report(tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(f"u[{key}]" in page for key in comparison.fits["pymc"].effects)
    comparison.fits["pymc"].save(tmp_path / "fit.nc")
    assert eb.load(tmp_path / "fit.nc").to_frame().equals(comparison.fits["pymc"].to_frame())
