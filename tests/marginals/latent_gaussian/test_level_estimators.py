"""The fits against slow general calculations, and on awkward data."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from scipy.special import expit

import ebayes as eb
from benchmarks.level_coverage import cell
from ebayes.marginals.latent_gaussian.marginal import starting
from ebayes.marginals.latent_gaussian.search import Objective, Trial, climb
from ebayes.marginals.registry import join
from tests.marginals.latent_gaussian.tables import KINDS, TABLE, dense, model, simulated
from tests.support import column, refused


@pytest.mark.parametrize("kind", ["records", "estimates"])
@pytest.mark.parametrize("mean", ["~ x + (x | g) + (1 | h)", "~ x + (x || g) + (1 | top)"])
def test_a_plug_in_fit_is_the_normal_posterior_of_whole_matrices(kind, mean):
    fit = eb.fit(model(kind, mean), interval="plug-in")
    (x, z, cov), prior = dense(fit), fit.prior
    noise = np.full(len(x), prior["noise_sd"] ** 2) if kind == "records" else TABLE.se**2
    rows = z @ cov @ z.T + prior.get("variance", 0) * np.eye(len(x))
    center, precision = x @ list(prior["coef"].values()), np.linalg.inv(rows + np.diag(noise))
    density = stats.multivariate_normal.logpdf(TABLE.y, center, rows + np.diag(noise))
    assert fit.log_marginal == pytest.approx(density, abs=1e-6)
    assert_allclose(column(fit), center + rows @ precision @ (TABLE.y - center), atol=1e-6)
    assert_allclose(column(fit, "sd") ** 2, np.diag(rows - rows @ precision @ rows), atol=1e-6)
    effects, gain = pd.concat(fit.effects.values()), cov @ z.T @ precision
    assert_allclose(effects.estimate, gain @ (TABLE.y - center), atol=1e-6)
    assert_allclose(effects.sd**2, np.diag(cov - gain @ z @ cov), atol=1e-6)
    se = np.sqrt(np.diag(np.linalg.inv(x.T @ precision @ x)))
    assert_allclose(list(prior["coef_se"].values()), se, rtol=1e-6)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("restricted", [False, True])
@pytest.mark.parametrize(("mean", "nodes"), [("~ x + (x | g) + (1 | h)", 1), ("~ x + (1 | g)", 25)])
def test_slopes_are_those_of_the_value(kind, restricted, mean, nodes):
    system = join(model(kind, mean)).system
    objective = Objective(system, restricted, 1 if system.rows.linear else nodes, restricted)
    (variances, latent), step = starting(system, np.array([0.1, 0.4])), 1e-4
    variances = variances + 0.02 * system.directions.sum(axis=0)
    changes = [(own, 0) for own in system.directions]
    changes += [(0, own) for own in np.eye(system.size)[system.count :]] * (not objective.profiled)
    up, down = (
        np.array([Trial(objective, variances + h * a, latent + h * b).value for a, b in changes])
        for h in (step, -step)
    )
    slopes = Trial(objective, variances, latent).model[1]
    assert_allclose(slopes, (up - down) / (2 * step), rtol=1e-3, atol=1e-3)


def pairs():
    """Two trials in each of many groups, where Laplace's method is at its worst."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"y": rng.binomial(1, expit(rng.normal(-1, 2, 600).repeat(2)))})
    return eb.Binomial("y", 1, data=table.assign(g=np.arange(1200) // 2), mean="~ (1 | g)")


def test_quadrature_is_the_integral_and_laplaces_error_is_reported():
    exact, rough = eb.fit(pairs()), eb.fit(pairs(), nodes=1)
    prior = stats.norm(
        exact.prior["coef"]["Intercept"], exact.prior["levels"]["g"]["sd"]["Intercept"]
    )
    hits = pairs().likelihood.y.reshape(-1, 2).sum(axis=1)

    def density(eta):
        return prior.pdf(eta) * expit(eta) ** hits * expit(-eta) ** (2 - hits)

    assert exact.log_marginal == pytest.approx(
        np.log(integrate.quad_vec(density, -30, 30)[0]).sum(), abs=1e-3
    )
    low, best = (exact.prior["levels"]["g"][key]["Intercept"] for key in ("sd_lower", "sd"))
    assert rough.prior["levels"]["g"]["sd"]["Intercept"] < (low + best) / 2  # a standard error
    assert "too few events for Laplace" in rough.warnings[0]
    assert not exact.warnings


def test_a_balanced_design_has_the_variances_of_the_analysis_of_variance():
    y = np.random.default_rng(0).normal(np.arange(8.0)[:, None], 1, (8, 6))
    table = {"y": y.ravel(), "g": np.arange(48) // 6}
    prior = eb.fit(eb.Normal("y", data=table, mean="~ (1 | g)")).prior
    within = y.var(axis=1, ddof=1).mean()
    assert prior["noise_sd"] ** 2 == pytest.approx(within, rel=1e-5)
    between = y.mean(axis=1).var(ddof=1) - within / 6
    assert prior["levels"]["g"]["sd"]["Intercept"] ** 2 == pytest.approx(between, rel=1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_adm_keeps_what_the_likelihood_takes_to_zero(kind):
    twice = pd.concat([TABLE[:60].assign(copy=number) for number in range(6)], ignore_index=True)
    own = model(kind, "~ x + (x | copy) + (1 | g)", twice)
    fit, adjusted = eb.fit(own), eb.fit(own, "adm")
    assert fit.prior["levels"]["copy"]["sd"] == {"Intercept": 0, "x": 0}
    assert (fit.boundary, fit.converged) == (True, True)
    assert any("variance of copy" in text and "adm" in text for text in fit.warnings)
    assert (fit.effects["copy"].upper > 0).all()
    level = adjusted.prior["levels"]["copy"]
    assert min(level["sd"].values()) > 0
    assert abs(level["correlation"][0, 1]) < 1
    assert not adjusted.boundary


@pytest.mark.parametrize(("factor", "shift"), [(1e8, 0), (1e-8, 0), (1, 1e6)])
def test_units_of_measure_do_not_matter(factor, shift):
    moved = TABLE.assign(y=TABLE.y * factor + shift, x=TABLE.x / factor + shift)
    plain, other = eb.fit(model("records")), eb.fit(model("records", data=moved))
    for name in ("estimate", "lower", "upper"):
        assert_allclose((column(other, name) - shift) / factor, column(plain, name), atol=1e-4)


AWKWARD = {
    "one wild row": TABLE.assign(
        y=TABLE.y.where(TABLE.index > 0, 1e4), events=TABLE.events.where(TABLE.index > 0, 10**4)
    ),
    "sizes a millionfold apart": TABLE.assign(
        **{k: TABLE[k] * np.where(TABLE.g < 3, 10**6, 1) for k in ("n", "hits", "events")},
        se=TABLE.se * np.where(TABLE.g < 3, 1e-3, 1),
    ),
    "groups of zeros": TABLE.assign(
        **{k: TABLE[k] * (TABLE.g > 7) for k in ("y", "hits", "events", "yes")}
    ),
    "a group without data": TABLE.assign(
        **{k: TABLE[k].where(TABLE.g > 0) for k in ("y", "hits", "events", "yes")}
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_tables_converge_with_intervals_about_the_estimates(kind, name):
    fit = eb.fit(model(kind, "~ x + (1 | g) + (1 | h)", AWKWARD[name]))
    assert fit.converged
    for table in (fit.to_frame(), *fit.effects.values()):
        assert ((table.lower <= table.estimate) & (table.estimate <= table.upper)).all()
        assert np.isfinite(table.upper).all()
        assert (table.sd > 0).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("design", "sizes", "sd"),
    [
        ("records", "2 to 60", 1.5),
        ("records, slopes", "balanced", 0.02),
        ("estimates", "2 to 60", 0.3),
    ],
)
def test_default_intervals_cover_with_eight_groups(design, sizes, sd):
    found, unsettled = cell(design, sizes, sd, 100)
    assert (found.mean(axis=0)[:3] > 0.93 - 3 * found.std(axis=0)[:3] / 100**0.5).all()
    assert (len(found), unsettled) == (100, 0)


def test_each_group_of_by_is_a_fit_of_its_own():
    table = pd.concat(
        [simulated(seed=seed).assign(part=seed) for seed in (1, 2)], ignore_index=True
    )
    both, one = (
        eb.fit(model("records", data=table, by="part")),
        eb.fit(model("records", data=simulated(seed=2))),
    )
    effects = both.effects["g"]
    assert_allclose(effects[effects.group == 2].upper, one.effects["g"].upper)
    assert_allclose(column(both, "se")[150:], one.prior["noise_sd"])
    assert eb.rank(both, 2, of="h", seed=0).p_top.sum() == pytest.approx(2)
    assert eb.variance_components(both).group.tolist() == [1] * 4 + [2] * 4
    assert eb.risk_curves(both, 0.3, of="h").group.tolist() == [1, 2]


EXTRA = TABLE.assign(one=1, row=range(150), same=TABLE.g + 100, gap=TABLE.g.where(TABLE.index != 7))


@pytest.mark.parametrize(
    ("kind", "mean", "words"),
    [
        ("records", "~ (1 | one)", ["one in", "one group", "Drop"]),
        ("records", "~ (1 | row)", ["row in", "one row in each group", "Drop"]),
        ("gamma", "~ (1 | row)", ["one row in each group"]),
        ("records", "~ (top | g)", ["slope on top", "never varies", r"\(1 \| g\)"]),
        ("records", "~ (1 | gap)", ["row 7", "'gap'", "missing", "Fill it in"]),
        ("records", "~ (1 | gg)", ["Did you mean 'g'"]),
        ("records", "~ (1 | g) + (1 | same)", ["same groups", "Drop one"]),
        ("records", "~ C(h) + (1 | h)", ["repeats covariates"]),
        ("records", "~ (1 | g) + (x | g)", ["name an effect twice", r"0 \+ x"]),
        ("records", "~ (x + I(2 * x) | g)", ["collinear"]),
        ("single trials", "~ I(yes > 0) + (1 | g)", ["separated by", "yes > 0", "Drop the term"]),
        ("records", "~ x + 1 | g", ["cannot read the grouping term"]),
        ("records", "~ x:(1 | g)", ["cannot read the grouping term"]),
        ("records", "~ (1 | g.__class__())", ["cannot read the grouping term"]),
        ("records", "~ (__import__('os') | g)", ["function"]),
    ],
)
def test_bad_terms_are_named_with_their_cure(kind, mean, words):
    with refused(*words):
        eb.fit(model(kind, mean, EXTRA))


def test_what_does_not_go_with_grouping_terms_says_so(monkeypatch):
    for call, words in [
        (lambda: model("estimates", prior="npmle"), "takes no grouping terms"),
        (lambda: model("records", prior="normal"), "raw records"),
        (lambda: eb.fit(model("estimates", df=9)), "Leave out `df=`"),
        (lambda: eb.fit(model("estimates"), "james-stein"), "reml, ml, adm"),
        (lambda: eb.fit(model("gamma"), nodes=9), "one plain grouping factor"),
        (lambda: eb.rank(eb.fit(model("records")), of="hh"), "Did you mean 'h'"),
        (lambda: eb.fit(model("records", "~ (1 | g)", TABLE.assign(y=TABLE.g))), "no noise"),
    ]:
        with refused(words):
            call()
    monkeypatch.setattr("ebayes.data.limits.CROSSED_EFFECTS", 10)
    with refused("crossed", "limit is 10", "Drop a grouping term"):
        row = np.arange(10_000)
        table = {"y": np.sin(row), "a": row % 100, "b": row // 100}
        eb.fit(eb.Normal("y", data=table, mean="~ (1 | a) + (1 | b)"))


def test_labels_that_are_numbered_within_their_parents_get_a_warning():
    rng = np.random.default_rng(0)
    school, room = np.arange(600) // 30, np.arange(600) // 10 % 3
    noise = rng.normal(size=600) + rng.normal(size=20)[school]
    for y, expected in ((rng.normal(size=60).repeat(10), True), (rng.normal(size=3)[room], False)):
        table = {"y": y + noise, "school": school, "room": room}
        fit = eb.fit(eb.Normal("y", data=table, mean="~ (1 | school) + (1 | room)"))
        assert any("(1 | school/room)" in text for text in fit.warnings) == expected


@pytest.mark.parametrize("name", AWKWARD)
def test_a_gamma_shape_is_not_taken_as_surer_than_the_likelihood_makes_it(name):
    marginal = join(model("gamma", "~ x + (1 | g) + (1 | h)", AWKWARD[name]))
    system, coef = marginal.system, marginal.rows.without_effects(marginal.model)[0]
    objective = Objective(system, True, adjusted=True)
    peak = climb(objective, *starting(system, coef), 1e-9).trial
    moved = Trial(objective, peak.variances + 1e-5 * system.directions[0], peak.mode.latent)
    curvature = (peak.model[1][0] - moved.model[1][0]) / 1e-5
    assert 1 / 4 < peak.model[2][0, 0] / curvature < 5 / 4
