"""Lists of either sign, an empirical null, and an earlier fit's prior. All data are simulated."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from scipy import integrate, stats

import ebayes as eb
from benchmarks import discoveries
from tests.support import column, command_json, interpreted, refused


@pytest.mark.parametrize("name", discoveries.TRUTHS)
def test_the_share_of_false_signs_holds(name):
    found, wrong, *_ = np.sum([discoveries.run(name, seed) for seed in range(2)], axis=0)
    assert found > 200
    assert wrong / found < 0.05 + 3 * np.sqrt(0.05 * 0.95 / found)


def sparse(size=3000, seed=0):
    rng = np.random.default_rng(seed)
    truth, se = rng.normal(0, 2.5, size) * (rng.random(size) < 0.2), rng.uniform(0.5, 1.5, size)
    return pd.DataFrame({"y": rng.normal(truth, se), "se": se, "x": rng.normal(size=size)})


def test_an_s_value_is_the_mean_chance_of_a_false_sign_down_to_its_unit():
    fit = eb.fit(eb.Normal("y", "se", data=sparse()))
    table = eb.threshold(fit, 0, side="both", false_alarms=0.1)
    assert_allclose(
        table.s_value[:50], [table.lfsr[table.lfsr <= k].mean() for k in table.lfsr[:50]]
    )
    assert_array_equal(table.flagged, table.s_value <= 0.1)
    parts = eb.fit(eb.Normal("y", "se", data=dd.from_pandas(sparse(), 3)))
    in_parts = eb.threshold(parts, 0, side="both", false_alarms=0.1).compute()
    assert_allclose(in_parts.s_value, table.s_value, atol=1e-3)
    assert_frame_equal(eb.threshold(fit, 0, side="below"), eb.threshold(fit, 0, below=True))
    with refused("does not go with `side=`"):
        eb.threshold(fit, 0, below=True, side="both")


def test_a_spike_that_is_fitted_near_the_threshold_is_on_neither_side():
    fitted, known = (
        eb.threshold(
            eb.fit(eb.Normal("y", "se", data=sparse(), mean=mean, prior="point-normal")), 0
        )
        for mean in ("~ 1", 0)
    )
    assert np.abs(fitted.p_above - known.p_above).max() < 0.05


def test_estimated_errors_are_students_under_a_mixture():
    table = sparse(400).assign(df=4)
    fit = eb.fit(eb.Normal("y", "se", df="df", data=table, mean=0, prior="point-normal"))
    errors, null, scale = fit.model.likelihood.errors, fit.prior["null_share"], fit.prior["scale"]
    noise, theta = stats.t(errors.total_df, scale=errors.scale**0.5), np.linspace(-30, 30, 6001)
    slab = noise.pdf(table.y.to_numpy() - theta[:, None]) * stats.norm.pdf(theta, 0, scale)[:, None]
    density = null * noise.pdf(table.y) + (1 - null) * integrate.trapezoid(slab, theta, axis=0)
    assert fit.log_marginal == pytest.approx(np.log(density).sum(), abs=0.02)
    twin = eb.to_pymc(fit.model)
    point = {"scale_log__": np.log(scale), "null_share_interval__": np.log(null / (1 - null))}
    (density,) = interpreted(twin, [twin.logp([twin["y"]])])(point)
    assert density == pytest.approx(fit.log_marginal, abs=1e-6)


def test_an_empirical_null_is_found_kept_and_applied_to_new_units(tmp_path):
    rng = np.random.default_rng(2)
    y = rng.normal(rng.choice([-4, 0, 4], 8000, p=[0.02, 0.96, 0.02]) - 0.1, 0.75)
    fit = eb.fit(eb.Normal(y, 1, mean=0, prior="point-normal", null="empirical"))
    null = fit.prior["null"]
    assert_allclose([null["mean"], null["sd"]], [-0.1, 0.75], atol=0.05)  # about four errors
    assert "null (mean" in repr(fit)
    fit.save(tmp_path / "fit.nc")
    for source in (fit, eb.load(tmp_path / "fit.nc")):
        assert_allclose(source.predict(y[:5], 1).estimate, column(fit)[:5])
        assert_allclose(column(eb.fit(eb.Normal(y[:5], 1, prior=source))), column(fit)[:5])
    with refused("at least 200 units", "Leave out `null=`"):
        eb.Normal(y[:50], 1, null="empirical")


@pytest.mark.parametrize(
    "options", [{"mean": "~ x"}, {"mean": 0, "prior": "point-laplace"}, {"by": "g"}]
)
def test_new_units_get_an_earlier_prior_and_are_ranked_and_saved(options, tmp_path):
    old, new = (sparse(size, size).assign(g=np.arange(size) % 2) for size in (400, 6))
    earlier, by = eb.fit(eb.Normal("y", "se", data=old, **options)), options.get("by")
    fit = eb.fit(eb.Normal("y", "se", data=new, by=by, prior=earlier))
    assert_frame_equal(fit.to_frame(), earlier.predict(new))
    other = eb.fit(eb.Normal("y", "se", data=new, by=by), prior=earlier)
    assert_frame_equal(other.to_frame(), fit.to_frame())
    fit.save(tmp_path / "fit.nc")
    assert_frame_equal(*(eb.rank(k, seed=0) for k in (fit, eb.load(tmp_path / "fit.nc"))))
    with refused("is an earlier fit"):
        eb.compare(fit.model)


def test_an_earlier_prior_serves_the_command_line(tmp_path):
    earlier, new = (
        eb.fit(eb.Normal("y", "se", data=sparse(), mean=0, prior="point-normal")),
        sparse(30, 1),
    )
    earlier.save(saved := tmp_path / "last_year.nc")
    new.to_csv(path := tmp_path / "week.csv", index=False)
    units = command_json("threshold --estimate y --se se --beyond 0", path, "--prior", saved)[
        "units"
    ]
    expected = eb.threshold(eb.fit(eb.Normal("y", "se", data=new, prior=earlier)), 0, side="both")
    assert_allclose([unit["s_value"] for unit in units], expected.s_value, atol=1e-9)


def test_a_prior_of_another_kind_or_scale_is_refused():
    table = sparse(200)
    earlier = eb.fit(eb.Normal("y", "se", data=table))
    for build, words in [
        (
            lambda: eb.Poisson([1, 2, 3], prior=earlier),
            "fit of Normal, and these units are Poisson",
        ),
        (lambda: eb.Normal(np.exp(table.y), table.se, log=True, prior=earlier), "has `log=` False"),
        (lambda: eb.Normal(100 * table.y, table.se, prior=earlier), "on another scale"),
        (lambda: eb.Normal("y", "se", data=table, mean="~ x", prior=earlier), "Leave out `mean=`"),
    ]:
        with refused(words):
            build()
    assert (
        "same scale" in eb.fit(eb.Normal(100 * table.y, 100 * table.se, prior=earlier)).warnings[-1]
    )
