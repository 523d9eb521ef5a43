"""The search finds the highest peak, or says that there is none. All data are simulated."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ebayes as eb

pytestmark = pytest.mark.filterwarnings(r"ignore:\S+ did not converge")


def lopsided(seed):
    """Large groups that agree and small ones that do not, which often makes two peaks."""
    rng = np.random.default_rng(seed)
    sizes = np.r_[rng.integers(15, 40, rng.integers(2, 5)), rng.integers(1, 3, rng.integers(4, 9))]
    g = np.repeat(np.arange(len(sizes)), sizes)
    effects = rng.normal(0, np.where(sizes > 2, 0.1, 2))
    x, h = rng.normal(5, 1, len(g)), rng.integers(4, size=len(g))
    return pd.DataFrame({"y": rng.normal(effects[g]), "g": g, "h": h, "x": x})


def dense_profile(y, x, relative):
    """The log-likelihood of y ~ N(xβ, σ²·relative), at its best β and σ."""
    root = np.linalg.cholesky(relative)
    whitened = np.linalg.solve(root, np.column_stack([x, y]))
    squares = np.linalg.lstsq(whitened[:, :-1], whitened[:, -1])[1][0]
    return -len(y) / 2 * np.log(2 * np.pi * np.e * squares / len(y)) - np.log(root.diagonal()).sum()


def by_ml(table, mean):
    return eb.fit(eb.Normal("y", data=table, mean=mean), "ml", interval="plug-in").log_marginal


@settings(max_examples=40)
@given(st.integers(0, 10**6))
def test_no_fit_is_below_a_dense_scan(seed):
    table = lopsided(seed)
    same, x = np.equal.outer(*[table.g.to_numpy()] * 2), np.c_[np.ones(len(table)), table.x]
    scan = [
        dense_profile(table.y, x, np.eye(len(table)) + ratio * same)
        for ratio in np.r_[0, np.geomspace(1e-3, 100, 30)]
    ]
    assert by_ml(table, "~ x + (1 | g)") > max(scan) - 1e-6


@settings(max_examples=20)
@given(st.integers(0, 10**6))
def test_no_fit_is_below_a_model_nested_in_it(seed):
    table = lopsided(seed)
    nested_in = {
        "(x | g)": ["(x || g)"],
        "(x || g)": ["(1 | g)", "(0 + x | g)"],
        "(1 | g) + (1 | h)": ["(1 | g)", "(1 | h)"],
    }
    terms = {*nested_in, *(term for smaller in nested_in.values() for term in smaller)}
    height = {term: by_ml(table, f"~ x + {term}") for term in terms}
    for larger, smaller in nested_in.items():
        assert height[larger] > max(height[term] for term in smaller) - 1e-4


def test_two_peaks_among_very_many_groups():
    """Thousands of copies of a table have its two peaks, and each is then very sharp."""
    for seed in range(8):
        table = lopsided(seed)
        copies = pd.concat([table.assign(g=table.g + 100 * j) for j in range(2000)])
        assert by_ml(copies, "~ (1 | g)") == pytest.approx(2000 * by_ml(table, "~ (1 | g)"))


def test_uncorrelated_slopes_on_calendar_years():
    """lme4 reaches -1028.596 when it is started near the peak, at sds of 600 and 0.3."""
    rng, g, step = np.random.default_rng(2), np.arange(600) // 40, np.arange(600) % 40
    y = rng.normal(0, 2, 15)[g] + rng.normal(0, 0.3, 15)[g] * (step - 20) + rng.normal(size=600)
    table = pd.DataFrame({"g": g, "year": 1990 + step, "y": y})
    assert by_ml(table, "~ year + (year || g)") == pytest.approx(-1028.596, abs=0.002)


@pytest.mark.parametrize("apart", [1e-3, 1, 60, 3600])
def test_readings_that_nearly_tie(apart):
    """Three readings at each of 40 weekly visits, so many seconds apart."""
    (visit, reading), rng = np.divmod(np.arange(120), 3), np.random.default_rng(1)
    y = rng.normal(rng.normal(size=40).cumsum()[visit], 0.7)
    tied, near = (
        eb.fit(eb.Normal(y, 0.6, data={"t": 604_800 * visit + gap * reading}, mean="~ ar1(t)"))
        for gap in (0, apart)
    )
    assert near.converged
    assert near.log_marginal > tied.log_marginal - 0.5


@pytest.mark.parametrize("term", ["ar1", "rw1"])
@pytest.mark.parametrize("is_regular", [True, False])
def test_times_that_differ_by_rounding_error_are_one(term, is_regular):
    rng = np.random.default_rng(3)
    visit = np.repeat(np.arange(30) if is_regular else np.cumsum(rng.uniform(1, 9, 30)), 2)
    y = rng.normal(rng.normal(size=30).cumsum().repeat(2), 0.7)
    exact, rounded = (
        eb.fit(eb.Normal(y, 0.6, data={"t": t}, mean=f"~ {term}(t)"))
        for t in (visit / 10, np.where(np.arange(60) % 2, visit / 10, visit * 0.1))
    )
    assert len(rounded.effects[f"{term}(t)"]) == 30
    assert rounded.log_marginal == pytest.approx(exact.log_marginal, abs=1e-5)


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("family", ["Poisson", "Binomial"])
def test_one_node_is_laplaces_method_for_the_rows_too(family, method, tmp_path):
    rng, g = np.random.default_rng(0), np.arange(90) % 15
    eta = rng.normal(rng.normal(0, 0.7, 15)[g], 0.7)
    y = (
        rng.poisson(2 * np.exp(eta))
        if family == "Poisson"
        else rng.binomial(4, 1 / (1 + np.exp(eta)))
    )
    prior = "log-normal" if family == "Poisson" else "logit-normal"
    rows, term = (
        eb.fit(
            getattr(eb, family)(y, 4, data={"g": g, "row": range(90)}, mean=mean, prior=name),
            method,
            nodes=1,
        )
        for mean, name in (("~ (1 | g)", prior), ("~ (1 | g) + (1 | row)", "none"))
    )
    assert rows.log_marginal == pytest.approx(term.log_marginal, abs=1e-4)
    sd = term.prior["levels"]["row"]["sd"]["Intercept"]
    assert rows.prior["variance"] == pytest.approx(sd**2, rel=1e-4)
    assert rows.prior["coef_se"] == pytest.approx(dict(term.prior["coef_se"]), rel=1e-2)
    rows.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(eb.load(tmp_path / "fit.nc").effects["g"], rows.effects["g"])


def test_groups_that_have_only_one_outcome_are_refused():
    g = np.arange(80) // 8
    with pytest.raises(eb.InputError, match="only successes or only failures"):
        eb.fit(eb.Binomial(g % 2, 1, data={"g": g}, mean="~ (1 | g)"))


def test_variances_that_run_off_say_so():
    """In each group the outcome follows the sign of x exactly, one way or the other."""
    g, x = np.arange(160) // 16, np.tile(np.linspace(-1, 1, 16), 10)
    y = (x * (g % 2 - 0.5) > 0).astype(int)
    fit = eb.fit(eb.Binomial(y, 1, data={"g": g, "x": x}, mean="~ (0 + x | g)"))
    assert not fit.converged
    assert "infinity" in fit.warnings[0]
