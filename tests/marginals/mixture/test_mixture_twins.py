import numpy as np
import pytest

import ebayes as eb
from ebayes.bayes import compat
from ebayes.fitting.twins import twin_of
from ebayes.marginals.registry import join
from tests.marginals.mixture.test_shapes import MODELS
from tests.support import column, interpreted, random_point


def check_density(model, rng):
    twin = twin_of(model, "default").build("marginal", for_sampler=True)
    variables = [*twin.free_RVs, *twin.deterministics]
    evaluate = interpreted(twin, [twin.logp(twin.observed_RVs), *variables])
    for _ in range(4):
        density, *values = evaluate(random_point(twin, rng))
        raw = {v.name: value[None] for v, value in zip(variables, values, strict=True)}
        prior = twin_of(model, "default").priors(raw)
        assert density == pytest.approx(join(model).log_marginal(prior)[0], rel=1e-9)


@pytest.mark.parametrize("name", MODELS)
def test_density_is_the_marginal_likelihood(name):
    check_density(MODELS[name], np.random.default_rng(0))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["point-normal", "pumps"])
def test_full_bayes_runs_to_a_report(name, tmp_path):
    found = eb.compare(MODELS[name], seed=0, draws=500, tune=500, chains=2)
    full = found.fits["pymc"]
    assert full.converged
    theta = compat.group(full.idata, "posterior")["theta"].mean(("chain", "draw"))
    assert np.abs((theta - column(full)) / column(full, "sd")).max() < 5 / 1000**0.5
    gap = (column(found.fits["ml"]) - column(full)) / column(full, "sd")
    assert found.agreement["mean_gap_sd"] == pytest.approx(np.abs(gap).mean())
    assert np.all(column(full, "lower") <= column(found.fits["ml"]))
    assert np.all(column(found.fits["ml"]) <= column(full, "upper"))
    assert found.verdict in found.report(tmp_path / "r.html").read_text("utf-8")


@pytest.mark.slow
@pytest.mark.parametrize("family", [eb.Normal, eb.Binomial, eb.Poisson])
def test_so_it_is_where_precise_units_get_bumps(family):
    rng = np.random.default_rng(0)
    count = rng.binomial(10**6, rng.beta(2, 20, 3000))
    model = family(count, 1 if family is eb.Normal else 10**6, prior="npmle")
    assert "sds" in eb.fit(model, interval="plug-in").prior
    check_density(model, rng)
