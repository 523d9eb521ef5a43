"""What is done with a fit that has levels: decisions, predictions, checks and commands."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ebayes as eb
from ebayes.posteriors.reconciled import at_level
from tests.marginals.latent_gaussian.tables import KINDS, TABLE, dense, model
from tests.support import column, command, command_json


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("of", [None, "g"])
def test_limits_thresholds_and_draws_are_of_one_distribution(kind, of):
    fit, count = at_level(eb.fit(model(kind)), of), 10_000
    table, draws = fit.to_frame(), fit.internal.posterior.draw(count, np.random.default_rng(0))
    assert_allclose(eb.threshold(fit, table.lower).p_above, 0.975, atol=1e-6)
    for end, share in (("lower", 0.025), ("upper", 0.975)):
        below = (draws < table[end].to_numpy()).mean(axis=0)
        assert_allclose(below, share, atol=5 * (0.025 * 0.975 / count) ** 0.5)


def test_ranks_and_contrasts_come_from_the_joint_posterior():
    fit = eb.fit(model("records"), interval="plug-in")
    _, z, cov = dense(fit)
    gain = cov @ z.T @ np.linalg.inv(z @ cov @ z.T + fit.prior["noise_sd"] ** 2 * np.eye(150))
    spread, effects = (cov - gain @ z @ cov)[30:, 30:], fit.effects["h"]
    draws = np.random.default_rng(1).multivariate_normal(effects.estimate, spread, 20_000)
    top = np.bincount(draws.argmax(axis=1), minlength=6) / 20_000
    assert_allclose(eb.rank(fit, of="h", seed=0).p_top, top, atol=4.5 * (0.5 / 20_000) ** 0.5)
    for a, b in ((0, 1), (2, 3), (4, 5)):
        sd = np.sqrt(spread[a, a] + spread[b, b] - 2 * spread[a, b])
        chance = stats.norm.cdf((effects.estimate[a] - effects.estimate[b]) / sd)
        found = eb.probability_exceeds(fit, effects.level[a], effects.level[b], of="h")
        assert found == pytest.approx(chance, abs=4.5 * 0.001)


@pytest.mark.parametrize("kind", KINDS)
def test_known_groups_keep_their_effects_in_predictions(kind):
    fit, names = eb.fit(model(kind)), ["estimate", "lower", "upper"]
    assert_allclose(fit.predict(TABLE[:9])[names], fit.to_frame()[names][:9], rtol=1e-4, atol=1e-6)


def test_a_new_group_is_estimated_from_its_own_new_rows():
    fit = eb.fit(model("records", "~ x + (1 | g)"), interval="plug-in")
    prior, new = fit.prior, pd.DataFrame({"x": 0.0, "g": "new", "y": [3.0, 4.0, np.nan]})
    mean, variance = prior["coef"]["Intercept"], prior["levels"]["g"]["sd"]["Intercept"] ** 2
    kept = variance / (variance + prior["noise_sd"] ** 2 / 2)
    assert_allclose(fit.predict(new).estimate, mean + kept * (3.5 - mean))
    assert_allclose(fit.predict(new[["x", "g"]]).sd, variance**0.5)


def test_held_out_groups_are_scored_by_their_joint_density():
    own, total = model("records", "~ x + (1 | top)"), 0.0
    for _, part in TABLE.groupby("top"):
        prior = eb.fit(model("records", "~ x + (1 | top)", TABLE.drop(part.index))).prior
        cov = prior["levels"]["top"]["sd"]["Intercept"] ** 2 + prior["noise_sd"] ** 2 * np.eye(
            len(part)
        )
        mean = prior["coef"]["Intercept"] + prior["coef"]["x"] * part.x
        total += stats.multivariate_normal.logpdf(part.y, mean, cov)
    assert eb.cross_validate({"top": own}, of="top").log_score[0] == pytest.approx(total, abs=1e-3)


@pytest.mark.parametrize("kind", ["records", "gamma"])
def test_held_out_rows_show_that_the_levels_help(kind):
    models = {"few": model(kind, "~ x + (1 | top)"), "all": model(kind)}
    assert eb.cross_validate(models, folds=4).model.tolist() == ["all", "few"]


def test_risks_and_simulation_at_a_level():
    fit = eb.fit(model("records", "~ x + (1 | g)"))
    variance = fit.prior["levels"]["g"]["sd"]["Intercept"] ** 2
    curves = eb.risk_curves(fit, [variance, np.inf], of="g")
    assert curves.eb_risk[0] < curves.raw_risk[0]
    assert curves.raw_risk[1] == pytest.approx(1)
    found = eb.simulate(fit, of="g", runs=40, seed=0).methods.set_index("method").loc["reml"]
    assert found.coverage > 0.95 - 4 * found.coverage_se
    assert found.improvement_percent > -2 * found.improvement_percent_se
    assert (
        "sd[g, Intercept]"
        in eb.prior_errors(fit, "bootstrap", resamples=10, seed=0).parameter.array
    )


def test_the_table_of_variances_and_the_plots():
    fit = eb.fit(model("estimates", "~ x + (1 | top/g)"))
    table = eb.variance_components(fit)
    assert table.level.tolist() == ["top:g", "top", "rows"]
    assert_allclose(table.share, table.sd**2 / (table.sd**2).sum())
    assert ((table.lower <= table.sd) & (table.sd < table.upper)).all()
    points = eb.plot_effects(fit).lines[-1].get_xdata()
    assert_allclose(points, np.sort(fit.effects["top:g"].estimate))
    panels = eb.plot_lines(fit, "top").child_axes
    assert len(panels) == 5
    (x0, x1), (y0, y1) = panels[0].lines[2].get_data()
    assert (y1 - y0) / (x1 - x0) == pytest.approx(fit.prior["coef"]["x"])


def test_commands_keep_labels_as_typed_and_take_a_level(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = TABLE.assign(g=TABLE.g.map(lambda g: "07" if g == 0 else "NA" if g == 1 else str(g)))
    table.to_csv("t.csv", index=False)
    flags = "t.csv --estimate y --mean ~x+(1|g)"
    effects = command_json(f"fit {flags} --save fit.nc")["effects"]["g"]
    assert {"07", "7", "NA"} < {row["level"] for row in effects}
    expected = eb.fit(model("records", "~ x + (1 | g)"))
    assert_allclose([row["estimate"] for row in effects], expected.effects["g"].estimate, atol=1e-9)
    assert command(f"fit {flags} --of g --format csv").stdout.startswith("level,term,estimate,sd")
    assert len(command_json("rank fit.nc --of g")["units"]) == 15
    assert len(command_json("threshold fit.nc --of g --above 0")["units"]) == 15
    assert len(command_json("risk fit.nc --of g --at 1")["curves"]) == 1
    table[:5].to_csv("new.csv", index=False)
    units = command_json("predict fit.nc new.csv")["units"]
    assert_allclose([unit["estimate"] for unit in units], column(expected)[:5], atol=1e-8)
    found = command_json(f"cross-validate {flags} --of g --means ~(1|g);~x+(1|g)")["models"]
    assert found[0]["model"] == "~x+(1|g)"
