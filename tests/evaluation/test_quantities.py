"""The verdict on each quantity, the risk that does not trust the prior, and the checks' weights."""

import html
import os
import pty
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import ebayes as eb
from ebayes.evaluation.unbiased import unbiased_risk
from tests import nuts_results
from tests.support import column, command, command_json, eight_schools, toxoplasmosis


def compared(model, **options):
    return eb.compare(model, full="quadrature", seed=0, **options)


def study(name, formula):
    return eb.from_formula(formula, eb.datasets.load(name))


def test_each_quantity_has_its_gap_ratio_and_advice():
    comparison = compared(nuts_results.model_of("penicillin_crossed"))
    table, ours, theirs = comparison.quantities, *comparison.fits.values()
    assert list(table.index) == ["rows", *ours.effects, "coefficients", "variances", "decisions"]
    for key, effects in theirs.effects.items():
        gaps = (ours.effects[key].estimate - effects.estimate).abs() / effects.sd
        widths = [(fit.effects[key].upper - fit.effects[key].lower).sum() for fit in (ours, theirs)]
        assert table.max_gap_sd[key] == pytest.approx(gaps.max())
        assert table.width_ratio[key] == pytest.approx(widths[0] / widths[1])


def test_an_interval_for_an_sd_that_is_too_short_is_named():
    comparison = compared(nuts_results.model_of("penicillin_crossed"), hyperprior="flat")
    sample = [fit.prior["levels"]["sample"] for fit in comparison.fits.values()]
    assert sample[0]["sd_upper"]["Intercept"] < 0.9 * sample[1]["sd_upper"]["Intercept"]
    assert comparison.quantities.use["variances"] == "full"
    assert comparison.quantities.note["variances"] in comparison.verdict


def test_decisions_change_under_a_hyperprior_that_pools_the_units():
    rng = np.random.default_rng(0)
    model = eb.Normal(rng.normal(0, 2, 100), 1, mean=0)
    agreeing, shrunk = (compared(model, hyperprior=h) for h in ("default", "half-normal(0.03)"))
    assert agreeing.quantities.use["decisions"] == "empirical"
    assert shrunk.quantities.use["decisions"] == "full"
    ours, theirs = shrunk.fits["reml"], shrunk.fits["quadrature"]
    counts = [np.sum(column(fit, "lower") * column(fit, "upper") > 0) for fit in (ours, theirs)]
    assert "{} clear of zero, against {}".format(*counts) in shrunk.quantities.note["decisions"]


def test_released_keys_keep_their_meaning():
    assert compared(toxoplasmosis()).agreement["use"] == "empirical"
    assert compared(eight_schools()).quantities.use["rows"] == "full"


def wrong_shape(kind, rng, size=60):
    """The noisy units truly vary far more than the precise ones."""
    n = np.repeat([200, 8], size // 2)
    eta = rng.normal(0, np.repeat([0.1, 0.8], size // 2))
    if kind == "normal":
        return eta, lambda: eb.Normal(rng.normal(eta, 2 / np.sqrt(n)), 2 / np.sqrt(n))
    if kind == "poisson":
        return np.exp(eta), lambda: eb.Poisson(rng.poisson(n * np.exp(eta)), n)
    share = 1 / (1 + np.exp(-eta))
    return share, lambda: eb.Binomial(rng.binomial(n, share), n)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["normal", "poisson", "binomial"])
def test_the_unbiased_risk_is_right_under_a_wrong_prior(kind):
    rng = np.random.default_rng(0)
    (truth, draw), errors, claims = wrong_shape(kind, rng), [], []
    for _ in range(40):
        fit = eb.fit(draw(), interval="plug-in")
        risk = unbiased_risk(fit, None, {"raw_risk": 1, "eb_risk": 0}, rng)
        total = np.sum(column(fit, "se") ** 2)
        errors.append(risk["unbiased_risk"] * total - np.sum((column(fit) - truth) ** 2))
        claims.append(risk["unbiased_risk_se"] * total)
    assert abs(np.mean(errors)) < 3.5 * np.std(errors) / 40**0.5
    assert np.std(errors) == pytest.approx(np.mean(claims), rel=0.4)


def test_the_verdict_says_when_the_two_risks_disagree():
    rng = np.random.default_rng(0)
    truth, draw = wrong_shape("normal", rng, 600)
    comparison = compared(draw())
    fit, risk = comparison.fits["reml"], comparison.risk
    realised = np.sum((column(fit) - truth) ** 2) / np.sum(column(fit, "se") ** 2)
    assert abs(risk["unbiased_risk"] - realised) < 3 * risk["unbiased_risk_se"]
    assert risk["eb_risk"] < realised / 2
    assert risk["risks_disagree"]
    assert "Do not rely on the expected squared error" in comparison.verdict


def test_under_the_right_prior_they_seldom_disagree():
    rng, se = np.random.default_rng(0), np.linspace(0.5, 2, 25)
    models = (eb.Normal(rng.normal(rng.normal(size=25), se), se) for _ in range(20))
    assert sum(compared(model).risk["risks_disagree"] for model in models) <= 3


def test_outliers_that_change_little_do_not_lead_the_verdict():
    comparison = compared(study("radon", "log_radon ~ floor + (1 | county)"))
    assert "mend that first" not in comparison.verdict
    assert "Leaving out" in comparison.verdict.partition("but that changes little.")[2]


def test_a_wild_unit_that_moves_the_rest_leads_it_with_the_true_move():
    rng = np.random.default_rng(0)
    y = np.r_[rng.normal(0, 1.1, 24), 30]
    verdict = compared(eb.Normal(y, 1)).verdict
    whole, rest = eb.fit(eb.Normal(y, 1)), eb.fit(eb.Normal(y[:-1], 1))
    move = np.median(np.abs(column(whole)[:-1] - column(rest)) / column(rest, "sd"))
    assert verdict.startswith("The model fails")
    assert f"Leaving out 1 outlying row moves the median unit by {move:.2f}" in verdict


def test_the_sleep_study_is_given_a_cure_that_works():
    formula = "reaction ~ days + (days | subject)"
    assert "Adding ar1(days | subject) moves" in compared(study("sleep", formula)).verdict
    cured = compared(study("sleep", f"{formula} + ar1(days | subject)"))
    assert "serial correlation" not in cured.verdict


def test_json_and_the_report_have_the_quantities(tmp_path):
    report = tmp_path / "report.html"
    content = command_json("compare pumps --full quadrature --report", report)
    table = pd.DataFrame(content["quantities"]).set_index("quantity")
    assert list(table.index) == ["rows", "coefficients", "variances", "decisions"]
    assert all(note in html.unescape(report.read_text()) for note in table.note)


def test_a_terminal_gets_a_few_rows_of_the_level_and_a_pipe_gets_all():
    line = "compare radon --full quadrature"
    reader, writer = pty.openpty()
    program = [sys.executable, "-m", "ebayes", *line.split()]
    subprocess.run(program, stdout=writer, stderr=subprocess.DEVNULL, check=True)
    os.close(writer)
    shown = os.read(reader, 1 << 16).decode()
    os.close(reader)
    assert len(shown.splitlines()) < 35
    assert "\ncounty " in shown
    assert len(command(line).stdout.splitlines()) > 919
