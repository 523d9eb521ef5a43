"""Raw effects, risks and chances where the true values depend on each other."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, logit, ndtr

import ebayes as eb
from benchmarks import risk_claims
from tests.marginals.latent_gaussian.tables import TABLE, dense, model
from tests.support import ROOT


def raw_effects(fit, key):
    return eb.threshold(fit, 0, of=key)


def test_raw_effects_of_records_are_the_groups_own_lines():
    sleep = eb.datasets.load("sleep")
    fit = eb.fit(eb.Normal("reaction", data=sleep, mean="~ days + (days | subject)"))
    lines = [np.polyfit(one.days, one.reaction, 1)[::-1] for _, one in sleep.groupby("subject")]
    expected = np.array(lines) - list(fit.prior["coef"].values())
    assert_allclose(raw_effects(fit, "subject").observed, expected.ravel(), atol=1e-7)


def test_nested_effects_count_as_noise_in_a_raw_effect():
    rng, g = np.random.default_rng(0), np.arange(120) // 12
    inner = np.arange(120) // 4
    y = rng.normal(rng.normal(size=10)[g] + rng.normal(size=30)[inner])
    fit = eb.fit(eb.Normal(y, data={"g": g, "inner": inner}, mean="~ (1 | g) + (1 | inner)"))
    table, sds = raw_effects(fit, "g"), eb.variance_components(fit).set_index("level").sd
    assert_allclose(table.observed, y.reshape(10, 12).mean(axis=1) - y.mean(), atol=1e-9)
    assert_allclose(table.se**2, sds["inner"] ** 2 / 3 + sds["rows"] ** 2 / 12)


def test_a_group_without_events_has_an_infinite_raw_effect():
    events = np.array([0, 3, 9, 21, 12, 5, 16])
    y = (np.arange(21) < events[:, None]).ravel().astype(int)
    fit = eb.fit(eb.Binomial(y, 1, data={"g": np.arange(147) // 21}, mean="~ (1 | g)"))
    expected = logit(events / 21) - fit.prior["coef"]["Intercept"]
    assert_allclose(raw_effects(fit, "g").observed, expected, atol=1e-6)
    assert np.isfinite(eb.risk_curves(fit, [1], of="g").to_numpy()).all()
    assert "2 infinite" in eb.plot_funnel(fit, of="g").get_xlabel()
    scores = eb.simulate(fit, of="g", runs=5, seed=0).methods
    assert np.isfinite(scores.risk).all()


@pytest.mark.parametrize("of", ["h", None])
def test_risks_are_those_of_the_dense_joint_posterior(of):
    fit = eb.fit(model("estimates"))
    (x, z, cov), variance, spread = dense(fit), 0.5, fit.prior["variance"]
    count = TABLE.h.nunique()
    if of:
        cov[-count:, -count:] = variance * np.eye(count)
    # The unknowns are β under a flat prior, the effects, and the rows' own departures.
    design = np.hstack([x, z, np.eye(len(TABLE))])
    precision = design.T / TABLE.se.to_numpy() ** 2 @ design
    precision[2 : 2 + len(cov), 2 : 2 + len(cov)] += np.linalg.inv(cov)
    precision[-len(TABLE) :, -len(TABLE) :] += np.eye(len(TABLE)) / (spread if of else variance)
    posterior = np.linalg.inv(precision)
    pick = np.eye(len(posterior))[2 + len(cov) - count : 2 + len(cov)] if of else design
    mean = pick @ posterior @ design.T @ (TABLE.y / TABLE.se**2)
    posterior = pick @ posterior @ pick.T

    table, claim = raw_effects(fit, of), eb.risk_curves(fit, [variance], of=of).iloc[0]
    estimate, raw = table.estimate.to_numpy(), table.observed.to_numpy()
    for values, risk in ((estimate, claim.eb_risk), (raw, claim.raw_risk)):
        loss = np.sum((values - mean) ** 2) + np.trace(posterior)
        assert risk == pytest.approx(loss / np.sum(table.se**2))
    move = estimate - raw
    gain = move @ (mean - (estimate + raw) / 2)
    assert claim.p_closer == pytest.approx(ndtr(gain / np.sqrt(move @ posterior @ move)))


def test_no_gain_is_claimed_where_nothing_moves():
    table = pd.read_csv(ROOT / "tests/cases/levels/penicillin.csv")
    fit = eb.fit(eb.Normal("diameter", data=table, mean="~ (1 | plate) + (1 | sample)"))
    claim = eb.risk_curves(fit, [1.932**2], of="sample").iloc[0]
    assert claim.eb_risk / claim.raw_risk == pytest.approx(1, abs=1e-3)
    assert claim.p_closer == pytest.approx(0.53, abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("name", risk_claims.CASES)
def test_claims_come_true(name):
    """To within Monte Carlo error, and a tenth for the parameters that are taken as fitted."""
    claimed, realised = risk_claims.cell(name, runs := 40).swapaxes(0, 1)
    scale = np.r_[realised.mean(axis=0)[:2], 1, 1]
    gaps = (claimed - realised) / scale
    if "james-stein" in name:  # its order turns on differences of variance that are not there
        gaps = gaps[:, :3]
    fitted = 0.2 if "vectors" in name else 0.1  # em's 21 covariances are all taken as fitted
    assert np.all(np.abs(gaps.mean(axis=0)) < fitted + 3 * gaps.std(axis=0) / runs**0.5)


def test_the_share_of_a_level_of_binary_data_is_on_the_latent_scale():
    rng, g = np.random.default_rng(0), np.arange(600) // 20
    y = rng.binomial(1, expit(rng.normal(size=30)[g]))
    level = eb.variance_components(eb.fit(eb.Binomial(y, 1, data={"g": g}, mean="~ (1 | g)")))
    assert level.share[0] == pytest.approx(level.sd[0] ** 2 / (level.sd[0] ** 2 + np.pi**2 / 3))
