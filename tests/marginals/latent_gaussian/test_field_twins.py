"""The twins of terms in space and time are the models that are fitted."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ebayes as eb
from ebayes.bayes import compat
from ebayes.fitting.twins import twin_of
from ebayes.numerics import bases, fields
from tests.marginals.latent_gaussian.panels import MAP, MEANS, PANEL, covariance, panel_model
from tests.marginals.latent_gaussian.tables import model
from tests.marginals.latent_gaussian.test_level_twins import evaluated
from tests.support import interpreted, random_point, unconstrained

EVERY = "~ x + spatial(area) + rw2(year) + rw1(year | area) + ar1(year | area)"
NAMES = {
    "spatial(area)": "spatial_area",
    "rw2(year)": "rw2_year",
    "rw1(year | area)": "rw1_year_area",
    "ar1(year | area)": "ar1_year_area",
}


def test_the_marginal_form_has_the_density_of_whole_matrices():
    twin = eb.to_pymc(panel_model("estimates", EVERY))
    density, raw = evaluated(twin, random_point(twin, np.random.default_rng(0)), twin.observed_RVs)
    cov, rho = np.diag(raw["variance"] + PANEL.se**2), raw["ar1_year_area_rho"][0]
    cov = cov + sum(raw[f"{v}_sd"][0] ** 2 * covariance(k, PANEL, rho) for k, v in NAMES.items())
    center = np.column_stack([PANEL.x**0, PANEL.x, PANEL.year]) @ raw["coef"][0]
    assert density == pytest.approx(stats.multivariate_normal.logpdf(PANEL.y, center, cov))


@pytest.mark.slow
@pytest.mark.each_pymc
@pytest.mark.parametrize("mean", ["~ x + (1 | top) + spatial(area)", EVERY])
def test_the_compiled_density_is_the_twins(mean):
    own = twin_of(panel_model("estimates", mean), "default")
    twin, density, rng = own.build("marginal", True), own.functions()[1], np.random.default_rng(0)
    evaluate, gaps = interpreted(twin, [twin.logp(), twin.dlogp()]), []
    for _ in range(3):
        point = random_point(twin, rng)
        (value, gradient), x = evaluate(point), np.concatenate([*map(np.ravel, point.values())])
        last = np.concatenate([np.full(np.size(v), "rho" in k) for k, v in point.items()])
        order = np.argsort(last, kind="stable")
        assert_allclose(density(x[order])[1], gradient[order], rtol=1e-7, atol=1e-8)
        gaps.append(density(x[order])[0] - value)
    assert_allclose(gaps, gaps[0], atol=1e-7)


@pytest.mark.slow
def test_sampled_effects_have_their_fields_density_in_every_form():
    own = panel_model("gamma", EVERY)
    twin, centred = eb.to_pymc(own), eb.to_pymc(own, "centered")
    point = random_point(twin, np.random.default_rng(0))
    _, raw = evaluated(twin, point, twin.observed_RVs)
    draw, rho = {name: values[0] for name, values in raw.items()}, raw["ar1_year_area_rho"][0]
    back = unconstrained(twin, draw)
    other, eta = unconstrained(centred, draw | {"theta": 1.0 + 0 * PANEL.x.to_numpy()}), 0
    for level in own.design.levels:
        name = NAMES[level.key]
        nodes = np.array([str(label).split(":") for label in level.labels], int)
        cells = PANEL.iloc[:0].assign(area=nodes[:, 0] % 2000, year=np.maximum(nodes[:, -1], 2000))
        cov = draw[f"{name}_sd"] ** 2 * covariance(level.key, cells, rho)
        effects, variable = draw[f"{name}_effect"][:, 0], f"{name}_effect"
        expected = stats.multivariate_normal.logpdf(effects, cov=cov, allow_singular=True)
        assert evaluated(twin, point, [twin[variable]])[0] == pytest.approx(expected)
        assert evaluated(centred, other, [centred[variable]], True)[0] == pytest.approx(expected)
        assert_allclose(*(at[f"{variable}_standardized__"] for at in (back, point)), atol=1e-8)
        eta = eta + effects[level.codes]
    eta += np.column_stack([PANEL.x**0, PANEL.x, PANEL.year]) @ draw["coef"]
    shape, mean = draw["shape"], PANEL.n * np.exp(eta)
    expected = stats.nbinom.logpmf(PANEL.events, shape, shape / (shape + mean)).sum()
    assert evaluated(twin, point, twin.observed_RVs)[0] == pytest.approx(expected)


def test_the_samplers_twin_differs_from_the_textbook_by_a_constant():
    own, gaps = twin_of(panel_model("gamma", MEANS[4]), "default"), []
    twins = own.build("marginal"), own.build("marginal", for_sampler=True)
    functions = [interpreted(twin, [twin.logp()]) for twin in twins]
    for seed in range(3):
        points = [random_point(twin, np.random.default_rng(seed)) for twin in twins]
        for name in ("tau", "rw1_year_area_sd", "ar1_year_sd"):
            points[0][f"{name}_log__"] += np.log(twins[1][f"{name}_scale"].get_value())
        gaps.append(np.subtract(*(f(point)[0] for f, point in zip(functions, points, strict=True))))
    assert_allclose(gaps, gaps[0], atol=1e-7)


def test_pymc_draws_the_prior_within_its_constraints():
    twin = eb.to_pymc(panel_model("gamma", "~ rw2(year) + ar1(year)"))
    walk, rho = pm.draw([twin["rw2_year_effect"], twin["ar1_year_rho"]], 20, 0, mode="FAST_COMPILE")
    assert_allclose(walk[..., 0] @ np.vander(range(8), 2), 0, atol=1e-8)
    assert (np.abs(rho) < 1).all()


def test_a_large_map_has_an_orthonormal_sparse_basis():
    grid = np.arange(900).reshape(30, 30)
    pairs = [
        np.c_[a.ravel(), b.ravel()] for a, b in ((grid[1:], grid[:-1]), (grid.T[1:], grid.T[:-1]))
    ]
    basis = bases.whole_basis(bases.blocks_of(fields.on_graph(901, np.vstack(pairs))))
    assert basis.nnz < 10_000
    assert_allclose((basis.T @ basis).toarray(), np.eye(900), atol=1e-12)
    assert_allclose(basis[:900].sum(axis=0), 0, atol=1e-12)


def test_the_key_of_a_compiled_twin_has_the_graph():
    moved = MAP.assign(second=MAP.second.where(MAP.index != 0, 2))
    keys = [
        twin_of(model("gamma", MEANS[0], table, neighbours=own), "default").structure()
        for table, own in ((PANEL, MAP), (PANEL.assign(events=PANEL.hits), MAP), (PANEL, moved))
    ]
    assert keys[0] == keys[1] != keys[2]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["estimates", "gamma"])
def test_sampling_runs_to_a_report_and_a_saved_fit(kind, tmp_path):
    own = panel_model(kind, "~ x + spatial(area) + rw2(year) + rw1(year) + ar1(year | area)")
    # With so many terms on 80 rows, the slowest chain has about one effective draw in thirty.
    # Among so many draws the default steps diverge now and then, so they are made smaller.
    plan = {"draws": 5000, "target_accept": 0.99} if kind == "gamma" else {}
    found = eb.compare(own, seed=0, chains=2, **plan)
    full = found.fits["pymc"]
    assert (full.converged, full.diagnostics["divergences"]) == (True, 0)
    draws, level = compat.group(full.idata, "posterior"), full.prior["levels"]["ar1(year | area)"]
    assert float(draws["ar1_year_area_rho"].mean()) == pytest.approx(level["rho"])
    page = found.report(tmp_path / "r.html").read_text("utf-8")
    assert all(text in page for text in ("Over time", "mean of its neighbours", "serial corr"))
    full.save(tmp_path / "fit.nc")
    assert eb.load(tmp_path / "fit.nc").prior["levels"]["ar1(year | area)"] == level
