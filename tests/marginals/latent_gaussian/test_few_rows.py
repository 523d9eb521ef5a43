"""The likelihood of few normal rows from their covariance, beside sparse algebra. Simulated."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ebayes as eb
from ebayes.marginals.latent_gaussian import dense
from ebayes.marginals.latent_gaussian.log_likelihood import AtMode
from ebayes.marginals.latent_gaussian.marginal import starting
from ebayes.marginals.latent_gaussian.objective import Objective, Trial
from ebayes.marginals.registry import join
from tests.marginals.latent_gaussian.tables import simulated

FEW, MANY = simulated(70), simulated(900)
CROSSED = "~ x + (x | g) + (1 | h)"


def records(mean=CROSSED, data=FEW, **options):
    return eb.from_formula(f"y {mean}", data, **options)


def estimates(mean=CROSSED, data=FEW, **options):
    return eb.Normal("y", "se", data=data, mean=mean, **options)


MODELS = {
    "records": records,
    "condensed records": lambda: records("~ x + (x | g)", MANY),
    "nested": lambda: records("~ x + (1 | top / g)"),
    "uncorrelated": lambda: records("~ x + (x || g)"),
    "three terms": lambda: records("~ x + (x + n | h)"),
    "no coefficients": lambda: records("~ 0 + (1 | g)"),
    "weights": lambda: records(weights="n"),
    "an offset": lambda: records("~ offset(x) + (1 | g)"),
    "missing outcomes": lambda: records(data=FEW.assign(y=FEW.y.where(FEW.g > 1))),
    "a huge mean": lambda: records(data=FEW.assign(y=FEW.y + 1e8)),
    "one wild row": lambda: records(data=FEW.assign(y=FEW.y + 1e3 * (FEW.index == 5))),
    "ties": lambda: records(data=FEW.assign(y=FEW.y.round())),
    "estimates": estimates,
    "estimates without a spread": lambda: estimates(prior="none"),
    "missing estimates": lambda: estimates(data=FEW.assign(y=FEW.y.where(FEW.g > 1))),
    "sizes a millionfold apart": lambda: estimates(data=FEW.assign(se=np.geomspace(1e-2, 10, 70))),
}


def trial_of(model, restricted):
    marginal = join(model)
    system = marginal.system
    variances, latent = starting(system, marginal.rows.without_effects(model)[0])
    tilt = system.directions.sum(axis=0) * variances.diagonal()[system.space.is_free].min() / 4
    return Trial(Objective(system, restricted), variances + tilt, latent)


def assert_close(found, expected):
    assert_allclose(found, expected, rtol=1e-6, atol=1e-6 * np.abs(expected).max(initial=0))


@pytest.mark.parametrize("restricted", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_it_answers_as_the_mode_does(name, restricted):
    trial = trial_of(MODELS[name](), restricted)
    quick, slow, axes = trial.dense, AtMode(trial.mode, trial.objective.system), trial.vectors
    assert_close(quick.value, slow.value)
    assert_close(quick.gradient(axes, trial.roots), slow.gradient(axes, trial.roots))
    for part in ("unrestricted", "information", "coef", "coef_moves", "coef_information", "by_row"):
        assert_close(getattr(quick, part)(), getattr(slow, part)())
    assert_close(*((axes.T @ each.squares() @ axes).diagonal() for each in (quick, slow)))


@pytest.mark.parametrize("name", ["records", "condensed records", "estimates"])
def test_what_restricting_adds_is_the_difference_of_the_slopes(name):
    plain, restricted = (trial_of(MODELS[name](), each) for each in (False, True))
    added = (restricted.gradient - plain.gradient).diagonal()
    assert_close(plain.dense.of_restricting(plain.vectors), added)


@pytest.mark.parametrize("method", ["ml", "reml", "adm"])
@pytest.mark.parametrize("name", MODELS)
def test_the_whole_fit_is_that_of_sparse_algebra(name, method, monkeypatch):
    quick = eb.fit(MODELS[name](), method)
    monkeypatch.setattr(dense, "_MOST_ROWS", 0)
    slow = eb.fit(MODELS[name](), method)
    assert quick.log_marginal == pytest.approx(slow.log_marginal, abs=1e-4)
    assert (quick.converged, quick.boundary) == (True, slow.boundary)
    # Each search stops within a hundredth of an interval's width.
    for table, columns in (
        (eb.variance_components, ["sd", "lower", "upper"]),
        (eb.Fit.to_frame, ["estimate", "lower", "upper"]),
    ):
        found, expected = table(quick), table(slow)
        gaps = (found[columns] - expected[columns]).abs().max(axis=1)
        assert (gaps <= 0.01 * (expected.upper - expected.lower)).all()


def test_effects_that_dwarf_the_noise_are_left_to_sparse_algebra():
    """V⁻¹ would lose twelve digits. The noise's variance is that of the analysis of variance."""
    rng = np.random.default_rng(0)
    y = rng.normal(rng.normal(0, 1e6, (12, 1)), 1, (12, 3))
    fit = eb.fit(eb.from_formula("y ~ (1 | g)", {"y": y.ravel(), "g": np.arange(12).repeat(3)}))
    assert fit.prior["noise_sd"] ** 2 == pytest.approx(y.var(axis=1, ddof=1).mean(), rel=1e-4)
