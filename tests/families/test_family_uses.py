"""What is built on a fit, for every family: checks and their cures, commands, and bad input."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

import ebayes as eb
from benchmarks import family_coverage
from tests.families.tables import KINDS, model, simulated
from tests.marginals.latent_gaussian.tables import TABLE
from tests.support import ROOT, column, command, command_json, refused

SALAMANDERS, WINE = map(eb.datasets.load, ("salamanders", "wine"))
GRADES = np.array(["none", "slight", "it's clear", "strong", "harsh"])


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_a_fit_is_saved_simulated_and_set_beside_full_bayes(kind, tmp_path):
    comparison = eb.compare(model(kind), full="quadrature", seed=0)
    fit, full = comparison.fits.values()
    assert comparison.agreement["mean_gap_sd"] < 0.25
    assert comparison.quantities.max_gap_sd["coefficients"] < 0.5
    new = fit.model.rows.frame[:5]
    for result in (fit, full):
        result.save(tmp_path / "fit.nc")
        assert_allclose(
            eb.load(tmp_path / "fit.nc").predict(new).upper, column(result, "upper")[:5]
        )
    assert list(fit.to_frame())[1:] == [
        "observed",
        "se",
        "estimate",
        "sd",
        "lower",
        "upper",
        "shrinkage",
    ]
    risks = eb.simulate(fit, runs=3, seed=0).methods.risk
    assert risks.iloc[-1] < risks.iloc[0]


@pytest.mark.parametrize("kind", ["student", "negative-binomial", "ordinal", "poisson, zeros"])
def test_a_model_needs_no_grouping_term_and_may_have_a_prior_for_each_group(kind):
    table, arguments, _ = simulated(kind, np.random.default_rng(0), 4, 100)
    together = eb.fit(eb.from_formula("y ~ x", table, by="g", **arguments))
    alone = eb.fit(eb.from_formula("y ~ x", table[table.g == 2], **arguments))
    assert_allclose(together.to_frame().query("group == 2").se, column(alone, "se"))
    assert_allclose(eb.coefficients(together).loc[2], eb.coefficients(alone))
    assert eb.diagnose(alone).value.notna().all()


@pytest.mark.parametrize(("kind", "mean"), [("poisson, zeros", "x"), ("student", "x + (1 | g)")])
def test_the_report_states_the_model(kind, mean, tmp_path):
    comparison = eb.compare(model(kind, mean), full="quadrature", seed=0)
    page = comparison.report(tmp_path / "report.html").read_text(encoding="utf-8")
    assert ("extra zero" if "zeros" in kind else "degrees of freedom of the noise") in page
    assert ("Shrinking" in comparison.verdict) == ("g" in mean)


def test_each_category_has_its_own_curve():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.uniform(0, 6, 600), "sex": [*"fm"] * 300})
    truth = np.where(table.sex == "f", np.sin(table.x), 2 + np.cos(table.x) * table.x / 3)
    table = table.assign(y=rng.normal(truth, 0.3), male=1.0 * (table.sex == "m"))
    fit = eb.fit(eb.from_formula("y ~ s(x, by=sex)", table))
    assert np.mean((column(fit, "lower") < truth) & (truth < column(fit, "upper"))) > 0.85
    assert np.abs(column(fit) - truth).max() < 0.3
    assert len(eb.plot_effects(fit).get_legend().get_texts()) == 2
    pyplot.close("all")
    as_numbers = eb.fit(eb.from_formula("y ~ s(x) + s(x, by=male)", table))
    assert np.abs(column(as_numbers) - truth).max() < 0.3
    with refused("no curve for 'x'"):
        fit.predict(table[:1].assign(sex="x"))


def failures(formula, table, *family, **options):
    checks = eb.diagnose(eb.fit(eb.from_formula(formula, table, *family, **options)))
    return dict(checks[~checks.ok][["check", "advice"]].to_numpy().tolist())


@pytest.mark.parametrize(
    ("formula", "name", "family", "check", "words", "cure"),
    [
        (
            "log_radon ~ floor + (1 | county)",
            "radon",
            "normal",
            "shape of the res",
            "student",
            {"family": "student"},
        ),
        (
            "log_radon ~ floor + (1 | county)",
            "radon",
            "normal",
            "noise against",
            "'~ floor'",
            {"dispersion": "~ floor"},
        ),
        (
            "reaction ~ days + (days | subject)",
            "sleep",
            "normal",
            "shape of the res",
            "student",
            {"family": "student"},
        ),
        (
            "count ~ mined + (1 | site)",
            "salamanders",
            "poisson",
            "excess zeros",
            "`zero=`",
            {"zero": "~ 1"},
        ),
        (
            "count ~ mined + (1 | site)",
            "salamanders",
            "poisson",
            "dispersion",
            "negative-binomial",
            {"family": "negative-binomial"},
        ),
    ],
)
def test_following_the_advice_clears_the_check(formula, name, family, check, words, cure):
    table = eb.datasets.load(name)
    (advice,) = (
        text for key, text in failures(formula, table, family).items() if key.startswith(check)
    )
    assert words in advice
    assert not any(
        key.startswith(check) for key in failures(formula, table, **{"family": family} | cure)
    )


def test_a_bend_is_cured_by_a_smooth():
    table = pd.read_csv(ROOT / "tests/cases/levels/contraception.csv")
    (advice,) = failures("use ~ age + (1 | district)", table, "binomial").values()
    assert "Add s(age)" in advice
    assert failures("use ~ s(age) + (1 | district)", table, "binomial") == {}


def test_a_parameter_at_the_end_of_its_range_is_named():
    rng = np.random.default_rng(0)
    table = TABLE.assign(flat=rng.uniform(size=150), few=rng.binomial(3, 0.4, 150))
    for formula, family, options, words in [
        ("flat ~ x", "student", {}, "no heavier tails"),
        ("few ~ x", "negative-binomial", {}, "no more than Poisson"),
        ("few ~ x", "poisson", {"zero": "~ 1"}, "extra zero is fitted as none"),
    ]:
        fit = eb.fit(eb.from_formula(f"{formula} + (1 | g)", table, family, **options))
        assert fit.converged
        assert words in " ".join(fit.warnings)
        assert np.isfinite(fit.to_frame().iloc[:, 1:]).all(axis=None)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_student_fits_heed_neither_the_unit_nor_one_wild_row(scale):
    table = simulated("student", np.random.default_rng(0))[0]
    wild = table.assign(y=scale * table.y.where(table.index != 3, 1e7))
    fit, other = (eb.fit(eb.from_formula("y ~ x + (1 | g)", t, "student")) for t in (table, wild))
    assert other.converged
    assert np.max(np.abs(column(other) / scale - column(fit)) / column(fit, "sd")) < 1


def test_ratings_may_be_numbers_ordered_categories_or_listed_labels():
    table = WINE.assign(grade=GRADES[WINE.rating - 1])
    table["sorted"] = pd.Categorical(table.grade, GRADES, ordered=True)
    outcomes = "rating", "sorted", f"ordered(grade, {', '.join(map(repr, GRADES.tolist()))})"
    fits = [
        eb.fit(eb.from_formula(f"{y} ~ contact + (1 | judge)", table, "ordinal")) for y in outcomes
    ]
    for fit in fits[1:]:
        assert_allclose(fit.prior["cuts"], fits[0].prior["cuts"])
        assert_allclose(fit.predict(table[:3]).observed, WINE.rating[:3])


COUNTS = "count ~ mined + (1 | site)"


@pytest.mark.parametrize(
    ("formula", "table", "options", "words"),
    [
        (COUNTS, SALAMANDERS, {"family": "gamma"}, ["row 0", "value 0 is impossible", "`zero=`"]),
        ("I(rating / 5) ~ 1", WINE, {"family": "beta"}, ["row 6", "value 1", "below 1"]),
        (
            "grade ~ 1",
            WINE.assign(grade=GRADES[WINE.rating - 1]),
            {"family": "ordinal"},
            ["no order", r"ordered\(grade"],
        ),
        (
            "rating ~ 1",
            WINE[WINE.rating != 3],
            {"family": "ordinal"},
            ["Nobody chose 3", "Take it out"],
        ),
        ("rating ~ 1", WINE[WINE.rating < 3], {"family": "ordinal"}, ["three or more", "binomial"]),
        (
            "rating ~ top",
            WINE.assign(top=WINE.rating == 5),
            {"family": "ordinal"},
            ["separated by top"],
        ),
        (
            COUNTS,
            SALAMANDERS,
            {"family": "poisson", "truncated": True},
            ["row 0", "is zero", "hurdle"],
        ),
        (COUNTS, SALAMANDERS, {"weights": "cover"}, ["row 0", "weight is -1.44", "above zero"]),
        (
            COUNTS,
            SALAMANDERS,
            {"family": "poisson", "zero": "~ site"},
            ["row", "all are zero", "Merge"],
        ),
        ("cover ~ 1", SALAMANDERS, {"family": "negative-binomial"}, ["row 0", "whole numbers"]),
        (
            "rating ~ s(I)",
            WINE.assign(I=WINE.judge % 3),
            {},
            ["4 different values, and there are 3"],
        ),
        (
            COUNTS,
            SALAMANDERS,
            {"family": "poisson", "dispersion": "~ mined"},
            ["negative-binomial"],
        ),
        (COUNTS, SALAMANDERS, {"zero": "~ 1"}, ["Normal takes no `zero=`"]),
        (COUNTS, SALAMANDERS, {"family": "poisson", "link": "probit"}, ["link", "log"]),
        (COUNTS, SALAMANDERS, {"family": "poisson", "zero": "~ (1 | site)"}, ["no grouping terms"]),
        ("count ~ mined:offset(cover)", SALAMANDERS, {}, ["term of its own"]),
    ],
)
def test_bad_input_names_the_place_and_the_cure(formula, table, options, words):
    with refused(*words):
        eb.fit(eb.from_formula(formula, table, **options))


def test_commands_fit_save_and_predict(tmp_path):
    file, saved = tmp_path / "counts.csv", tmp_path / "fit.nc"
    SALAMANDERS.to_csv(file, index=False)
    flags = "--formula", COUNTS, "--family", "poisson", "--zero", "~ mined"
    content = command_json("fit", file, *flags, "--save", saved)
    fit = eb.fit(eb.from_formula(COUNTS, SALAMANDERS, "poisson", zero="~ mined"))
    assert content["prior"]["zero"] == pytest.approx(fit.prior["zero"])
    predicted = pd.DataFrame(command_json("predict", saved, file)["units"])
    assert_allclose(predicted.estimate, column(fit))
    assert "--family needs --formula" in command("fit radon --family student").stderr
    radon = command_json("fit radon --family student --formula", "log_radon ~ floor")
    assert radon["prior"]["noise_df"] < 20


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["student", "ordinal", "poisson, zeros"])
def test_intervals_cover_with_ten_groups(kind):
    shares = family_coverage.cell(kind, 0.6, 100)[0]
    errors = shares.std(axis=0) / len(shares) ** 0.5
    assert np.all(shares.mean(axis=0)[:3] > 0.93 - 3 * errors[:3])
