"""Exact risks against simulation, and simulation against Kuo's table."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ebayes as eb
from ebayes.core.likelihood import random_scales
from ebayes.marginals.registry import join, pairing
from examples.published.figure import PRINTED
from tests.support import (
    column,
    command_json,
    correlated,
    eight_schools,
    milk,
    periodontal,
    pumps,
    rat_tumors,
    refused,
    sampling,
    toxoplasmosis,
)


@pytest.mark.slow
def test_kuos_simulation():
    case, model = PRINTED["stein_simulation"], eb.Normal(np.zeros(10), 1, mean=0)
    columns = {
        "improvement_percent": "improvement_percent",
        "mean_absolute_error": "absolute_error",
        "share_closer": "units_closer",
    }
    for i, offset in enumerate(case["offset"]):
        found = eb.simulate(
            model, "james-stein", truth=-offset, runs=200_000, interval_runs=2, seed=i
        ).methods.iloc[1]
        for printed, ours in columns.items():
            assert found[ours] == pytest.approx(
                case[printed][i], abs=case["tolerance_at_200000_runs"][printed]
            )


@pytest.mark.parametrize("options", [{}, {"positive_part": False}, {"deduct": 0.66}])
@pytest.mark.parametrize("df", [None, 6])
def test_simulated_risk_agrees_with_the_exact_function(options, df):
    truth = np.linspace(-1.5, 1.5, 12)
    model = eb.Normal(2 * truth, 1, df=df)
    exact = eb.stein_risk(model, [truth @ truth], **options).iloc[0]
    own = {
        "methods": {"rule": {"method": "james-stein", **options}},
        "runs": 60_000,
        "interval_runs": 2,
        "seed": 0,
    }
    fixed = eb.simulate(model, truth=truth, **own).methods.iloc[1]
    assert fixed.risk == pytest.approx(exact.risk, abs=4.5 * fixed.risk_se)
    drawn = eb.simulate(model, at=truth @ truth / 11, **own).methods.iloc[1]
    assert drawn.risk == pytest.approx(exact.bayes_risk, abs=4.5 * drawn.risk_se)


@pytest.mark.parametrize("df", [None, 8])
def test_the_estimate_of_risk_is_unbiased(df):
    rng, truth = np.random.default_rng(0), np.linspace(-1, 1, 9)
    from ebayes.stein.risk import risk_change, unbiased_change

    q = ((truth + rng.normal(size=(100_000, 9))) ** 2).sum(axis=1)
    q /= 1 if df is None else rng.chisquare(df, len(q)) / df
    found = np.array([unbiased_change(x, 9, 6, df, True) for x in q])
    assert found.mean() == pytest.approx(
        risk_change(truth @ truth, 9, 6, df, True), abs=4.5 * found.std() / len(q) ** 0.5
    )


def test_largest_risk_to_one_player():
    found = command_json("stein-risk baseball --savings 0.8")
    for name in ("unit_risk", "limited_unit_risk"):
        on_curve = max(row[name] for row in found["curves"])
        assert on_curve <= found[f"largest_{name}"] < 1.01 * on_curve
    assert found["unbiased_risk"] == pytest.approx(1 - 15 * 0.791 / 18, abs=0.001)


def test_one_units_risk_agrees_with_simulation():
    model, truth = eb.Normal(np.arange(10.0), 1), np.r_[4.0, np.zeros(9)]
    exact = eb.stein_risk(model, [16 * 0.9], savings=0.9).iloc[0]
    methods = {
        "unit_risk": "james-stein",
        "limited_unit_risk": {"method": "james-stein", "savings": 0.9},
    }
    units = eb.simulate(model, methods, truth=truth, runs=100_000, interval_runs=2, seed=0).units
    for row in units.query("unit == 0 and method != 'raw'").itertuples():
        assert row.risk == pytest.approx(exact[row.method], abs=4.5 * row.risk_se)


@pytest.mark.parametrize(
    "study", [toxoplasmosis, milk, rat_tumors, pumps, lambda: eb.Normal(correlated()[0], 1, df=5)]
)
@pytest.mark.parametrize(
    "options",
    [
        {"method": "james-stein", "savings": 0.8},
        {"method": "efron-morris"},
        {"method": "carter-rolph", "cap": 1},
        {"method": "carter-rolph", "prior_variance": "proportional"},
    ],
    ids=str,
)
def test_vectorised_rules_equal_single_fits(study, options):
    model, rng = study(), np.random.default_rng(0)
    prior = eb.fit(model).internal.posterior.plug_in()[0][2].sample(8, rng)
    data, scale = (
        model.likelihood.simulate(join(model).draw_population(prior, rng), rng, prior.scale),
        random_scales(model.likelihood, 8, rng),
    )
    single = [
        column(eb.fit(model.with_data(*pair), **options)) for pair in zip(data, scale, strict=True)
    ]
    # Roots are interpolated in steps of 0.04, which leaves an error of the order of its square.
    together = pairing(model).methods[options["method"]].for_replicates(model, data, scale, options)
    assert np.abs((together - single) / model.se).max() < 0.04**2 * 2


@pytest.mark.slow
@pytest.mark.parametrize("study", [toxoplasmosis, pumps, periodontal])
def test_results_depend_on_the_seed_alone(study):
    model = study()
    one, two = (
        eb.simulate(model, methods, runs=30, seed=5) for methods in (["ml"], ["moments", "ml"])
    )
    assert_allclose(one.methods.iloc[-1, 1:].astype(float), two.methods.iloc[-1, 1:].astype(float))
    assert one.methods.notna().all(axis=None)
    assert "30 simulated" in repr(one)


def test_raw_values_score_as_theory_says():
    raw = eb.simulate(toxoplasmosis(), runs=300, seed=0).methods.iloc[0]
    assert raw.risk == pytest.approx(np.mean(toxoplasmosis().se ** 2), abs=4.5 * raw.risk_se)
    assert raw.coverage == pytest.approx(0.95, abs=4.5 * raw.coverage_se)


def test_command_draws_the_chance_of_being_closer(tmp_path):
    found = command_json(
        "simulate eight_schools --runs 40 --seed 1 --at 1,10000 --plot", tmp_path / "p.png"
    )
    closer = [row["p_closer"] for row in found["methods"] if row["method"] == "reml"]
    assert closer[0] > closer[1]
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")
    with refused("Give one of them"):
        eb.simulate(eight_schools(), truth=0, at=1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "study",
    [
        pytest.param(eight_schools, marks=sampling("normal")),
        pytest.param(pumps, marks=sampling("poisson")),
    ],
)
def test_twins_are_calibrated(study):
    table = eb.calibrate(
        study(), runs=30, seed=0, hyperprior="half-normal(1)" if study is pumps else "default"
    )
    assert len(table) == 3
    assert table.p_value.min() > 1e-4


def test_memory_does_not_grow_with_the_runs():
    def peak(runs):
        tracemalloc.start()
        eb.simulate(eight_schools(), "james-stein", truth=0, runs=runs, interval_runs=2, seed=0)
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    assert peak(400_000) < 1.2 * peak(40_000)
