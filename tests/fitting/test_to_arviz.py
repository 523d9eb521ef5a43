"""Held-out densities against dense algebra, and between spellings of one model."""

import arviz as az
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ebayes as eb
from ebayes.numerics.pareto import pareto_k
from tests.marginals.latent_gaussian import tables
from tests.support import eight_schools, periodontal, pumps, refused, sampling, toxoplasmosis


def elpd(idata):
    loo = az.loo(idata, pointwise=True)
    return np.asarray(loo.elpd_i if hasattr(loo, "elpd_i") else loo.loo_i).ravel()


def rats():
    table = eb.datasets.load("rat_tumors")
    return (
        eb.Binomial("tumors", "rats", data=table, prior="logit-normal"),
        eb.Binomial("tumors", "rats", data=table, mean="~ (1 | experiment)", prior="none"),
    )


@pytest.mark.slow
@pytest.mark.each_pymc
def test_two_spellings_of_the_rat_tumour_model_tie():
    by_row, by_term = (eb.fit(model, "quadrature") for model in rats())
    first = elpd(eb.to_arviz(by_row))
    for held_out in ("row", "experiment"):
        assert elpd(eb.to_arviz(by_term, held_out)).sum() == pytest.approx(first.sum(), abs=0.4)


@pytest.mark.slow
@sampling("counts")
def test_they_tie_when_sampled_too():
    fits = [eb.sample(model, seed=1) for model in rats()]
    table = az.compare({"row": eb.to_arviz(fits[0]), "term": eb.to_arviz(fits[1])})
    assert table["elpd_diff"].abs().max() < 0.4


@pytest.mark.parametrize("held_out", ["row", "g", "h"])
def test_densities_are_those_of_each_set_given_the_rest(held_out):
    table = tables.TABLE[:50]
    model = tables.model("estimates", "~ x + (1 | g) + (1 | h)", table)
    idata = eb.to_arviz(eb.fit(model, "quadrature"), held_out, draws=10)
    draw = idata["posterior"].isel(chain=0, draw=3)
    residual = table.y - np.c_[np.ones(50), table.x] @ draw["coef"].to_numpy()
    cov = np.diag(table.se**2 + float(draw["variance"]))
    for key in "gh":
        cov += draw[f"{key}_sd"].item() ** 2 * np.equal.outer(*[table[key].to_numpy()] * 2)

    def density(rows):
        return stats.multivariate_normal.logpdf(residual[rows], cov=cov[np.ix_(rows, rows)])

    sets = np.arange(50) if held_out == "row" else table[held_out].to_numpy()
    expected = [density(sets >= 0) - density(sets != label) for label in np.unique(sets)]
    assert_allclose(idata["log_likelihood"]["y"][0, 3], expected, atol=1e-7)


@pytest.mark.slow
@pytest.mark.each_pymc
@pytest.mark.parametrize(
    "fit",
    [
        lambda: eb.fit(toxoplasmosis(), "james-stein"),
        lambda: eb.fit(toxoplasmosis("~ 1"), "huber"),
        lambda: eb.fit(toxoplasmosis("~ 1"), "spline", along="se"),
        lambda: eb.fit(eb.Normal(np.linspace(-4, 4, 40) ** 3 / 9, 1, prior="npmle")),
        lambda: eb.fit(eb.Normal(np.arange(20.0) % 7, 1, by=np.arange(20) % 2)),
        lambda: eb.fit(pumps()),
        lambda: eb.fit(pumps(), "james-stein"),
        lambda: eb.fit(periodontal()),
        lambda: eb.fit(tables.model("records")),
        lambda: eb.fit(tables.model("beta")),
    ],
)
def test_any_fit_gives_draws_about_its_estimates_and_so_does_a_loaded_one(fit, tmp_path):
    fit = fit()
    fit.save(tmp_path / "fit.nc")
    assert fit.idata is None
    idata, again = (eb.to_arviz(f, draws=400) for f in (fit, eb.load(tmp_path / "fit.nc")))
    theta, units = idata["posterior"]["theta"].mean(("chain", "draw")), fit.to_frame()
    assert np.median(np.abs(theta.to_numpy().ravel() - units.estimate) / units.sd) < 0.25
    assert np.isfinite(elpd(idata)).all()
    assert_allclose(again["log_likelihood"]["y"], idata["log_likelihood"]["y"], atol=1e-6)


def test_a_group_of_rows_with_no_term_has_the_sum_of_their_densities():
    table = pd.DataFrame({"y": np.arange(12.0) % 5, "lab": list("abc") * 4})
    fit = eb.fit(eb.Normal("y", 1, data=table, mean="~ lab"))
    rows, labs = (
        eb.to_arviz(fit, unit, draws=10)["log_likelihood"]["y"] for unit in ("row", "lab")
    )
    assert_allclose(labs, rows.to_numpy().reshape(2, 5, 4, 3).sum(axis=2))


def test_an_unknown_unit_is_refused_with_the_choices():
    with refused("held_out", "row"):
        eb.to_arviz(eb.fit(eight_schools()), "district")


@pytest.mark.parametrize("k", [0.2, 0.6, 1.0])
def test_paretos_k_is_the_shape_of_the_weights_tail(k):
    weight = stats.genpareto(k).ppf((np.arange(20_000) + 0.5) / 20_000)
    assert pareto_k(weight / weight.sum()) == pytest.approx(k, abs=0.03)
