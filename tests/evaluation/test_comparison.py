import numpy as np
import pandas as pd
import pytest

import ebayes as eb
from ebayes.evaluation import verdict
from tests.support import column, eight_schools, pumps, rat_tumors, sampling, toxoplasmosis


@sampling("normal")
def test_empirical_bayes_is_good_enough_for_toxoplasmosis():
    found = eb.compare(toxoplasmosis(), seed=0)
    assert list(found.to_frame()) == ["unit", "raw", "se", "james-stein", "reml", "pymc", "gap_sd"]
    assert found.verdict.startswith("Empirical Bayes is good enough")
    assert found.verdict.count(". ") == 2
    assert found.risk["bayes_risk"] <= found.risk["eb_risk"] < found.risk["raw_risk"]


def test_eight_schools_need_full_bayes():
    found = eb.compare(eight_schools(), full="quadrature", seed=0)
    assert found.verdict.startswith("Use full Bayes")
    assert found.agreement["use"] == "full"
    assert found.agreement["plug_in_width_ratio"] == 0


@pytest.mark.parametrize("study", [toxoplasmosis, rat_tumors, pumps])
def test_figures_follow_from_the_fits(study):
    found = eb.compare(study(), "ml", full="quadrature", seed=0)
    own, full = found.fits["ml"], found.fits["quadrature"]
    gaps = np.abs(column(own) - column(full)) / column(full, "sd")
    assert found.agreement["max_gap_sd"] == pytest.approx(gaps.max())
    plug_in = eb.fit(study(), "ml", interval="plug-in")
    widths = [np.sum(column(fit, "upper") - column(fit, "lower")) for fit in (plug_in, full)]
    assert found.agreement["plug_in_width_ratio"] == pytest.approx(widths[0] / widths[1])


def test_risks_are_the_curves_averaged_over_the_posterior():
    model, sd = toxoplasmosis(), np.linspace(0.03, 0.3, 150)
    found = eb.compare(model, full="quadrature", hyperprior="flat", seed=0)
    curves = eb.risk_curves(found.fits["reml"], sd**2)
    for name in ("eb_risk", "raw_risk", "p_closer"):
        expected = np.average(curves[name], weights=curves.likelihood)
        error = 4.5 * found.risk["p_closer_se"] if name == "p_closer" else 1e-5
        assert found.risk[name] == pytest.approx(expected, abs=error)


@pytest.mark.parametrize(
    ("p_closer", "eb_risk", "words"),
    [
        (0.95, 0.5, "Shrinking helps"),
        (0.6, 0.9, "probably helps"),
        (0.4, 1.2, "may not help: it raises"),
        (0.6, 0.99, "less than 2%"),
    ],
)
def test_verdict_follows_its_rules(p_closer, eb_risk, words):
    agreement = {"use": "full", "max_gap_sd": 0.4, "plug_in_width_ratio": 0.8}
    risk = {"p_closer": p_closer, "eb_risk": eb_risk, "raw_risk": 1}
    text = verdict.verdict(eb.fit(toxoplasmosis()), agreement, risk, pd.DataFrame({"use": []}))
    assert all(part in text for part in (words, "up to 0.40", "20% too narrow"))


def test_too_few_units_leave_out_only_steins_rule():
    found = eb.compare(eb.Normal([1, 5, 12], 1), full="quadrature", seed=0)
    assert list(found.fits) == ["reml", "quadrature"]
    assert "james-stein is left out" in found.warnings[0]


def test_the_verdict_gives_the_typical_units_gain_too():
    found = eb.compare(toxoplasmosis(), full="quadrature", seed=0)
    own, full = found.fits["reml"], found.fits["quadrature"]
    eb_loss, raw_loss = (
        (column(own, name) - column(full)) ** 2 + column(full, "sd") ** 2
        for name in ("estimate", "observed")
    )
    assert found.risk["median_gain"] == pytest.approx(np.median(1 - eb_loss / raw_loss))
    assert 0.1 < found.risk["median_gain"] < 0.25
    assert f"by 78% in total and by {found.risk['median_gain']:.0%} for the median" in found.verdict


def test_intervals_that_lead_to_other_conclusions_are_not_good_enough():
    found = eb.compare(toxoplasmosis(), full="quadrature", seed=0)
    own = found.fits["reml"]
    excluding = np.sum((column(own, "lower") > 0) | (column(own, "upper") < 0))
    assert found.agreement["eb_excluding"] == excluding
    agreement = {**found.agreement, "eb_excluding": 43, "full_excluding": 89}
    agreement["changed_conclusions"] = 46
    agreement["use"] = verdict.choose(own, True, agreement)
    assert verdict.verdict(own, agreement, found.risk, found.quantities).startswith(
        "Use full Bayes: the estimates agree, but 43 empirical Bayes intervals exclude zero"
    )
