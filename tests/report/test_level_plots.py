"""What the plots of a model with levels show."""

import numpy as np
import pytest
from matplotlib import pyplot

import ebayes as eb
from tests.marginals.latent_gaussian.tables import model


@pytest.fixture(autouse=True)
def _closed():
    yield
    pyplot.close("all")


def outside(ax):
    """How many points of a funnel are beyond its outer limits."""
    *_, low, high = (line for line in ax.lines if line.get_linestyle() == "--")
    x, y = ax.lines[-1].get_data()
    return np.sum((y < np.interp(x, *low.get_data())) | (y > np.interp(x, *high.get_data())))


def test_the_funnel_of_a_multilevel_meta_analysis_keeps_the_studies_effects():
    table = eb.datasets.load("recidivism")
    fit = eb.fit(eb.Normal("effect", var="variance", data=table, mean="~ (1 | study)"))
    total = table.variance + (eb.variance_components(fit).sd ** 2).sum()
    z = (table.effect - fit.prior["coef"]["Intercept"]) / total**0.5
    assert outside(eb.plot_funnel(fit)) == np.sum(np.abs(z) > 1.96) == 10


@pytest.mark.parametrize("of", [None, "g"])
def test_a_funnels_limits_hold_95_percent(of):
    rng, g, se = np.random.default_rng(0), np.arange(3000) // 3, np.geomspace(0.2, 2, 3000)
    y = rng.normal(rng.normal(size=1000)[g], np.hypot(se, 0.5))
    fit = eb.fit(eb.Normal(y, se, data={"g": g}, mean="~ (1 | g)"))
    share = outside(eb.plot_funnel(fit, of=of)) / (1000 if of else 3000)
    assert share == pytest.approx(0.05, abs=3 * np.sqrt(0.05 * 0.95 / 1000))


def test_residuals_are_those_within_groups():
    """They are the studentised ones, from the dense covariance."""
    sleep = eb.datasets.load("sleep")
    fit = eb.fit(eb.Normal("reaction", data=sleep, mean="~ days + (days | subject)"))
    level, x = fit.prior["levels"]["subject"], np.c_[np.ones(180), sleep.days]
    z, same = x * list(level["sd"].values()), np.equal.outer(*[sleep.subject.to_numpy()] * 2)
    cov = z @ level["correlation"] @ z.T * same + fit.prior["noise_sd"] ** 2 * np.eye(180)
    inverse = np.linalg.inv(cov)
    gaps = sleep.reaction - x @ list(fit.prior["coef"].values())
    expected = np.sort(inverse @ gaps / np.sqrt(inverse.diagonal()))
    assert eb.plot_residuals(fit).lines[-1].get_ydata() == pytest.approx(expected)
    assert expected[0] < -4
    assert expected[-1] > 5


@pytest.mark.parametrize("kind", ["records", "single trials"])
@pytest.mark.parametrize("plot", [eb.plot_priors, eb.plot_check, eb.plot_forest])
def test_plots_take_a_level(plot, kind):
    fit = eb.fit(model(kind, "~ x + (1 | g)"))
    ax = plot(fit, of="g")
    assert ax.lines
    if plot is eb.plot_forest:
        assert [label.get_text() for label in ax.get_yticklabels()] == list(
            fit.effects["g"].level.astype(str)
        )
    with pytest.raises(eb.InputError, match="grouping term"):
        plot(fit, of="h")
