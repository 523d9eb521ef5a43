"""What saves a fit time, each beside the long way round. All data but `sleep` are simulated."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import ebayes as eb
from ebayes.hyper import intervals
from ebayes.marginals.latent_gaussian import peaks, profile
from ebayes.marginals.latent_gaussian.marginal import starting
from ebayes.marginals.latent_gaussian.objective import Objective, Trial
from ebayes.marginals.latent_gaussian.posterior import LatentPosterior
from ebayes.marginals.registry import join

SLEEP = "reaction ~ days + (days | subject)"


def table(size=600, seed=0):
    rng = np.random.default_rng(seed)
    g = rng.choice(30, size, p=rng.dirichlet(np.full(30, 2.0)))
    h, x = rng.integers(12, size=size), rng.normal(size=size)
    eta = 0.3 * x + rng.normal(size=30)[g] + rng.normal(0, 0.6, 30)[g] * x
    eta += rng.normal(0, 0.6, 12)[h]
    outcomes = {"y": rng.normal(eta), "b": 1 * (rng.logistic(size=size) < eta)}
    return pd.DataFrame({"g": g, "h": h, "x": x, "c": rng.poisson(np.exp(eta / 2)), **outcomes})


MODELS = {
    "records": ("y ~ x + (x | g) + (1 | h)", "normal"),
    "uncorrelated": ("y ~ x + (x || g)", "normal"),
    "binary": ("b ~ x + (1 | g) + (1 | h)", "binomial"),
    "counts": ("c ~ x + (x | g) + (1 | h)", "poisson"),
}


def model(name, **options):
    formula, family = MODELS[name]
    return eb.from_formula(formula, table(**options), family)


@pytest.mark.parametrize("sd", [1.0, 0.3])
def test_a_balanced_design_starts_at_the_peak_of_the_analysis_of_variance(sd):
    rng = np.random.default_rng(0)
    y = rng.normal(5 + rng.normal(0, sd, (20, 1)), 1, (20, 30))
    data = {"y": y.ravel(), "g": np.arange(20).repeat(30)}
    fit, within = eb.fit(eb.from_formula("y ~ (1 | g)", data), "ml"), y.var(axis=1, ddof=1).mean()
    between = y.mean(axis=1).var() - within / 30  # Searle, Casella and McCulloch (1992), §3.7
    assert fit.diagnostics["iterations"] == 0
    assert fit.prior["noise_sd"] ** 2 == pytest.approx(within, rel=1e-10)
    assert fit.prior["levels"]["g"]["sd"]["Intercept"] ** 2 == pytest.approx(between, rel=1e-10)


@pytest.mark.parametrize("name", MODELS)
def test_the_peak_does_not_depend_on_the_moments(name, monkeypatch):
    quick = eb.fit(model(name), interval="plug-in")
    monkeypatch.setattr(peaks, "by_moments", lambda *_: None)
    slow = eb.fit(model(name), interval="plug-in")
    assert quick.log_marginal == pytest.approx(slow.log_marginal, abs=1e-4)
    assert_allclose(*(eb.variance_components(fit).sd for fit in (quick, slow)), rtol=1e-3)


@pytest.mark.parametrize("restricted", [False, True])
def test_a_carried_mode_is_right_to_the_square_of_the_step(restricted):
    marginal = join(model("counts"))
    system = marginal.system
    start = starting(system, marginal.rows.without_effects(marginal.model)[0])
    objective = Objective(system, restricted)
    here, errors = Trial(objective, *start), []
    for step in (1e-2, 1e-3):
        variances = here.variances + step * system.directions.sum(axis=0) / 5
        latent = here.mode.latent + step * (np.arange(system.size) >= system.count)
        carried = here.near(variances, latent, here.rho, here.psi, no_gain=np.inf)
        afresh = Trial(objective, variances, latent)
        errors.append(np.abs(carried.mode.latent - afresh.mode.latent).max())
    assert errors[1] < errors[0] / 80 < 1e-3


@pytest.mark.parametrize("name", ["records", "binary", "counts"])
def test_profile_limits_are_those_of_climbs_that_go_all_the_way(name, monkeypatch):
    quick = eb.variance_components(eb.fit(model(name)))
    monkeypatch.setattr(profile, "_ENOUGH", 1e-7)
    monkeypatch.setattr(profile, "_FORESEEN", 1e-7)
    monkeypatch.setattr(intervals, "_NEAR", 0.002)
    slow = eb.variance_components(eb.fit(model(name)))
    gaps = (quick[["lower", "upper"]] - slow[["lower", "upper"]]).abs().max(axis=1)
    assert (gaps < 0.01 * (slow.upper - slow.lower)).all()


def test_the_rows_are_summarised_once_and_only_when_they_are_read(monkeypatch):
    data, calls, summary = eb.datasets.load("sleep"), [], LatentPosterior.summary
    expected = eb.fit(eb.from_formula(SLEEP, data)).to_frame()
    monkeypatch.setattr(LatentPosterior, "summary", lambda *a: calls.append(1) or summary(*a))
    fit = eb.fit(eb.from_formula(SLEEP, data))
    assert len(fit.effects["subject"]) == 36
    assert not calls
    data.loc[:, "reaction"] = 0.0  # what the user does with the table meanwhile has no effect
    assert_frame_equal(pickle.loads(pickle.dumps(fit)).to_frame(), expected)
    assert_frame_equal(fit.to_frame(), expected)
    assert len(calls) == 1


def test_a_design_that_passed_its_checks_is_checked_again_for_other_rows():
    whole = model("uncorrelated")
    eb.fit(whole)
    y = np.where(table().g == 0, whole.observed, np.nan)
    with pytest.raises(eb.InputError, match="one group with data"):
        eb.fit(whole.with_data(y))


def test_an_autoregression_that_runs_off_to_a_random_walk_says_so():
    rng, time = np.random.default_rng(0), np.arange(40).repeat(3)
    data = {"y": rng.normal(0.2 * time), "t": time}
    with pytest.warns(UserWarning, match="Write rw1 for ar1"):
        fit = eb.fit(eb.from_formula("y ~ ar1(t)", data), interval="plug-in")
    assert not fit.converged
    assert not any("do not change over time" in note for note in fit.warnings)


@pytest.mark.slow
def test_a_search_ends_where_a_curve_has_vanished():
    """The slope in so small a variance is rounding error, which can send the search off again."""
    rng, vanished = np.random.default_rng(0), 0
    for x in rng.normal(size=(40, 80)):
        data = {"x": x, "y": rng.beta(4 * np.exp(0.3 * x), 4)}
        fit = eb.fit(eb.from_formula("y ~ x + s(x)", data, "beta"), interval="plug-in")
        assert fit.converged
        vanished += fit.boundary
    assert vanished > 10
