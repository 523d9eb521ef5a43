import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import ebayes as eb
from ebayes.bayes import compat
from tests.marginals.imported.models import SCHOOLS, imported_schools, pm, rats, schools
from tests.support import column, command_json, eight_schools, refused, sampling

pytestmark = [sampling("imported"), pytest.mark.each_pymc]
Y = np.random.default_rng(0).normal(0, 2, 12)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def hierarchy(prior=pm.Normal, link=lambda theta: theta, noise=pm.Normal, y=Y):
    with pm.Model() as model:
        theta = prior("theta", pm.Normal("mu", 0, 5), pm.HalfNormal("tau", 5), shape=len(y))
        noise("y", link(theta), 1, observed=y)
    return model


@pytest.mark.parametrize(
    "options",
    [
        {"prior": pm.Laplace},
        {"noise": pm.Laplace},
        {"link": abs},
        {"link": lambda theta: pm.math.maximum(theta, 0)},
        {"link": lambda theta: pm.math.switch(theta > 0, theta, 0)},
    ],
)
def test_kinks_are_refused_by_name(options):
    with refused("kink in theta"):
        eb.from_pymc(hierarchy(**options))


def test_so_are_other_models_that_cannot_be_integrated():
    with hierarchy() as model:
        pm.Bernoulli("switch", 0.5)
    with refused("switch is discrete"):
        eb.from_pymc(model)
    with pm.Model() as model:
        pm.Normal("theta", pm.Normal("mu"), shape=3)
    with refused("no observed data"):
        eb.from_pymc(model)
    with refused("Expected a pymc.Model"):
        eb.from_pymc(eight_schools())
    with refused("Did you mean 'tau'"):
        eb.from_pymc(schools(), ["mu", "tauu"], "theta")
    with refused("prior of theta depends on mu, tau"):
        eb.from_pymc(hierarchy(), "theta")
    with refused(r"shape \(3,\)", r"units have \(8,\)"):
        eb.from_pymc(schools(), observed=[1, 2, 3], se=1)


def test_coefficients_are_estimated_and_every_candidate_has_its_table():
    with pm.Model() as model:
        mean = pm.math.dot(np.ones((12, 2)), pm.Normal("beta", 0, 5, shape=2))
        theta = pm.Deterministic("theta", mean + pm.HalfNormal("tau") * pm.Normal("z", shape=12))
        pm.Normal("y", pm.Deterministic("twice", 2 * theta), observed=Y)
    source = eb.from_pymc(model).source
    assert (source.hyper, list(source.effects)) == (("beta", "tau"), ["twice", "theta"])
    assert not eb.from_pymc(model, units="theta").source.effects


def test_a_hard_bound_is_refused_and_a_guard_is_not():
    for bound in (0, 250):
        with hierarchy() as model:
            pm.Potential("wall", pm.math.switch(model["theta"] > bound, 0, -np.inf))
        with refused("kink in theta", "hard bound"):
            eb.from_pymc(model)
    with hierarchy(link=lambda theta: pm.math.maximum(abs(pm.math.exp(theta)), 1e-9)) as model:
        pm.Potential("censored", pm.logcdf(pm.Normal.dist(model["theta"][0], 1), 0.5))
    assert eb.from_pymc(model).source.units == "theta"


def test_the_users_model_is_neither_changed_nor_followed():
    model = schools()
    before = model.str_repr(), [*model.named_vars], model.initial_point(0)
    imported = eb.from_pymc(model)
    pm.set_data({"se": np.ones(8)}, model)
    assert eb.fit(imported).log_marginal == pytest.approx(-29.674244, abs=1e-5)
    np.testing.assert_equal((model.str_repr(), [*model.named_vars], model.initial_point(0)), before)


@pytest.mark.slow
def test_compare_agrees_with_the_packages_own_and_writes_a_report(tmp_path):
    found = eb.compare(imported_schools(), seed=0)
    prior = "sd=half-cauchy(5); coef=normal(0, 10)"
    own = eb.compare(eight_schools(), "ml", full="quadrature", hyperprior=prior, seed=0)
    full, exact = found.fits["pymc"], own.fits["quadrature"]
    error = 4.5 * full.diagnostics["mcse"]
    assert np.abs((column(full) - column(exact)) / column(exact, "sd")).max() < error
    assert found.risk["p_closer"] == pytest.approx(own.risk["p_closer"], abs=0.3 * error)
    assert found.risk["eb_risk"] == pytest.approx(own.risk["eb_risk"], rel=2 * error)
    assert found.verdict.startswith("Use full Bayes")
    assert "sensitivity to the hyperprior (sds)" in set(found.checks.check)
    curves = (eb.risk_curves(c.fits["ml"], 25).loc[:, :"p_closer"] for c in (found, own))
    assert_allclose(*curves, rtol=1e-3)
    page = found.report(tmp_path / "r.html").read_text("utf-8")
    assert all(
        text in page for text in ("tau ~ HalfCauchy(", "<th>tau</th><td>0</td>", "The chains")
    )
    assert "theta[A]" in compat.load().summary(full.idata).index


@pytest.mark.slow
def test_without_raw_values_there_are_no_risks(tmp_path):
    found = eb.compare(rats("logit-normal"), seed=0, chains=2)
    assert (found.risk, found.agreement["use"]) == ({}, "empirical")
    assert list(found.to_frame()) == ["unit", "ml", "pymc", "gap_sd"]
    assert "Intervals by method" in found.report(tmp_path / "r.html").read_text("utf-8")
    with refused("needs the raw values", "`observed=` and `se=`"):
        eb.risk_curves(found.fits["ml"])


def test_pymc_predicts_from_the_draws_of_a_fit():
    fit = eb.fit(imported_schools())
    found = pm.sample_posterior_predictive(
        fit.idata,
        schools(),
        progressbar=False,
        random_seed=0,
        compile_kwargs={"mode": "FAST_COMPILE"},
    )
    theta = compat.group(fit.idata, "posterior")["theta"]
    noise = (compat.group(found, "posterior_predictive")["y"] - theta).std(("chain", "draw"))
    assert_allclose(noise, SCHOOLS.se, rtol=4 / 8000**0.5)


def test_diagnose_tells_a_false_model_from_a_true_one():
    rng = np.random.default_rng(0)
    true, false = (rng.normal(truth) for truth in (rng.normal(0, 3, 300), rng.choice([-3, 3], 300)))
    tables = [
        eb.diagnose(eb.fit(eb.from_pymc(hierarchy(y=y)))).set_index("check") for y in (true, false)
    ]
    assert tables[0].value.filter(like="p-value").min() > 0.001
    assert not tables[1].ok["shape (p-value)"]


def test_a_saved_fit_keeps_its_results_and_says_what_needs_the_model(tmp_path):
    fit = eb.fit(imported_schools())
    fit.save(path := tmp_path / "fit.nc")
    loaded = eb.load(path)
    assert repr(loaded) == repr(fit)
    assert compat.group(loaded.idata, "posterior").equals(compat.group(fit.idata, "posterior"))
    assert_frame_equal(eb.rank(loaded, seed=0), eb.rank(fit, seed=0))
    above = [row["p_above"] for row in command_json("threshold --above 0", path)["units"]]
    assert_allclose(
        above, (compat.group(fit.idata, "posterior")["theta"] > 0).mean(("chain", "draw"))
    )
    assert "needs the PyMC model" in eb.diagnose(loaded).attrs["warnings"][0]
    for again in (eb.fit, eb.sample, eb.compare):
        with refused("needs the PyMC model", "from_pymc"):
            again(loaded.model)


def test_what_cannot_apply_is_refused_by_name():
    fit, model = eb.fit(imported_schools()), imported_schools()
    of_fit = "influence prior_errors control_limits variance_components simulate stein_risk"
    of_fit += " plot_priors plot_residuals plot_funnel"
    for names, given in ((of_fit, fit), ("to_pymc calibrate validate", model)):
        for name in names.split():
            with refused(f"{name} does not apply to a model from PyMC"):
                getattr(eb, name)(given)
    with refused("predict does not apply"):
        fit.predict(3, 1)
    with refused("`hyperprior=` does not apply"):
        eb.sample(model, hyperprior="flat")
    with refused("james-stein", "ml, map"):
        eb.fit(model, "james-stein")
    with refused("bootstrap", "adjusted, plug-in"):
        eb.fit(model, interval="bootstrap")
