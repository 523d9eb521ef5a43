"""What makes two labels one, and the matching of labelled values. The data are simulated."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import ebayes as eb
from tests.support import column, command, command_json, refused

_rng = np.random.default_rng(1)
PUPILS = pd.DataFrame({"school": np.arange(96) // 8 + 1, "room": np.arange(96) % 2})
PUPILS["y"] = _rng.normal(0, 3, 12).repeat(8) + _rng.normal(size=96)
USES = {
    "term": {"mean": "~ 1 + (1 | school)"},
    "nested": {"mean": "~ 1 + (1 | school/room)"},
    "series": {"mean": "~ ar1(room | school)"},
    "categories": {"mean": "~ C(school)"},
    "by": {"by": "school"},
}
TYPES = {
    "int": PUPILS.school,
    "float": PUPILS.school * 1.0,
    "text": PUPILS.school.astype(str),
    "category": PUPILS.school.astype("category"),
    "mixed": PUPILS.school.astype(object).mask(PUPILS.room == 1, PUPILS.school.astype(str)),
}


def fitted(school, use):
    return eb.fit(eb.Normal("y", 0.8, data=PUPILS.assign(school=school), **USES[use]))


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize("kind", TYPES)
def test_a_number_and_its_text_are_one_group(kind, use, tmp_path):
    fit, right = fitted(TYPES[kind], use), fitted(PUPILS.school, use)
    assert_allclose(column(fit), column(right), rtol=1e-6)
    fit.save(tmp_path / "fit.nc")
    loaded, new = eb.load(tmp_path / "fit.nc"), PUPILS.drop(columns="y")
    for school in (*TYPES.values(), TYPES["float"].astype(str)):
        found = loaded.predict(new.assign(school=school))
        assert_allclose(found.estimate, right.predict(new).estimate, rtol=1e-6)


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize("miss", ["ELM 1", "Elm 1 ", "Elm1", "Elm 1."])
def test_a_near_miss_is_named(use, miss):
    fit = fitted("Elm " + TYPES["text"], use)
    with refused("row 1", f"'{miss}' is no", "but 'Elm 1' is"):
        fit.predict({"school": ["Elm 2", miss], "room": 0})


def test_on_partitions_too():
    parts = dd.from_pandas(PUPILS, npartitions=3)
    fit, new = eb.fit(eb.Normal("y", 0.8, data=parts, by="school")), PUPILS.drop(columns="y")
    right = fitted(PUPILS.school, "by").predict(new).estimate
    assert_allclose(fit.predict(new.astype({"school": float})).estimate, right)
    with refused("'01' is no group in the fit, but '1' is"):
        fit.predict({"school": ["01"]})


def test_labels_that_differ_only_in_case_show_that_case_counts():
    fit = fitted(TYPES["text"].replace({"1": "aB", "2": "Ab"}), "term")
    assert "'aB' and 'Ab' are separate" in fit.warnings[0]
    new = fit.predict({"school": ["ab", "zz"]})
    assert new.estimate[0] == new.estimate[1]


def test_a_file_of_floats_names_the_fitted_groups(tmp_path):
    fitted(PUPILS.school, "term").save(saved := tmp_path / "fit.nc")
    PUPILS.astype({"school": float}).to_csv(path := tmp_path / "new.csv", index=False)
    units = command_json("predict", saved, path)["units"]
    assert_allclose([u["estimate"] for u in units], eb.load(saved).predict(PUPILS).estimate)
    path.write_text("school,y\n007,1\n")
    assert "but '7' is" in command("predict", saved, path).stderr


@pytest.mark.parametrize("use", ["term", "categories", "by"])
@pytest.mark.parametrize("mark", ["NA", ".", "", "-999"])
def test_a_mark_for_missing_is_not_silently_a_group(use, mark):
    fit = fitted(TYPES["text"].mask(PUPILS.index % 9 == 0, mark), use)
    assert any(note.startswith(f"{mark!r} is taken as one of") for note in fit.warnings)


SE = np.linspace(0.1, 1.2, 12)
STUDIES = pd.DataFrame({"y": _rng.normal(0.4, 0.6 + SE), "se": SE, "x": _rng.normal(size=12)})
STUDIES.index = [f"S{number}" for number in range(1, 13)]
SORTED, RIGHT = STUDIES.sort_index(), column(eb.fit(eb.Normal("y", "se", data=STUDIES)))


def as_xarray(series):
    return series.rename_axis("study").to_xarray()


@pytest.mark.parametrize(
    "model",
    [
        lambda: eb.Normal(STUDIES.y, SORTED.se),
        lambda: eb.Normal(SORTED.y, "se", data=STUDIES),
        lambda: eb.Normal("y", SORTED.se, data=STUDIES.reset_index(), unit="index"),
        lambda: eb.Normal(STUDIES.y.to_numpy(), SORTED.se, unit=list(STUDIES.index)),
        lambda: eb.Normal(as_xarray(STUDIES.y), as_xarray(SORTED.se)),
        lambda: eb.Normal("y", as_xarray(SORTED.se), data=as_xarray(STUDIES)),
    ],
)
def test_series_are_matched_by_label(model):
    fit = eb.fit(model())
    assert_allclose(column(fit), RIGHT)
    assert not fit.warnings


def test_so_are_groups_targets_and_thresholds(tmp_path):
    model = eb.Normal(STUDIES.y, STUDIES.se, by=SORTED.x > 0)
    assert eb.fit(model).to_frame().group.tolist() == (STUDIES.x > 0).tolist()
    model = eb.Normal("y", "se", data=STUDIES)
    fit, right = (eb.fit(model, "james-stein", target=own) for own in (SORTED.x, "x"))
    fit.save(tmp_path / "fit.nc")
    assert eb.rank(eb.load(tmp_path / "fit.nc"), seed=0).equals(eb.rank(right, seed=0))
    assert_allclose(eb.threshold(fit, SORTED.x).p_above, eb.threshold(right, "x").p_above)


def test_labels_that_disagree_are_refused_and_unrelated_ones_are_noted():
    with refused("index of `se=`", "has 'S13' and lacks 'S12'", "give an array"):
        eb.Normal(STUDIES.y, STUDIES.se.rename({"S12": "S13"}))
    with refused("index of `se=`"):
        eb.Normal(STUDIES.y, STUDIES.se.rename(str.lower))
    fit = eb.fit(eb.Normal(STUDIES.y, pd.Series(SE)))
    assert_allclose(column(fit), RIGHT)
    assert "paired by position" in fit.warnings[0]


def test_a_column_of_the_fits_own_table_goes_by_position():
    fit = eb.fit(eb.Normal("y", "se", data=STUDIES.reset_index(drop=True)[::-1]))
    with pytest.warns(UserWarning, match="by position"):
        assert_allclose(eb.threshold(fit, fit.to_frame().estimate).p_above, 0.5, atol=0.1)


COV = np.diag(SE**2) + 0.005 * (1 - np.eye(12))
_order = np.argsort(np.arange(1, 13).astype(str))
_numbers, _shuffled = _order + 1, COV[_order][:, _order]


@pytest.mark.parametrize(
    "cov",
    [
        pd.DataFrame(_shuffled, _numbers, _numbers.astype(str)),  # as read_csv gives it
        pd.DataFrame(_shuffled, columns=_numbers.astype(str)),
        pd.DataFrame(_shuffled, _numbers, [f"V{j}" for j in range(12)]),
        pd.DataFrame(COV[_order], _numbers * 1.0, range(1, 13)),
        xr.DataArray(_shuffled, {"a": _numbers, "b": _numbers}),
    ],
)
def test_a_covariance_is_matched_by_label(cov, tmp_path):
    eb.fit(eb.Normal(STUDIES.y, cov=cov, unit=range(1, 13))).save(tmp_path / "fit.nc")
    fit = eb.load(tmp_path / "fit.nc")
    assert_allclose(column(fit), column(eb.fit(eb.Normal(STUDIES.y, cov=COV))))
    assert not fit.warnings
    with refused("`cov=`", "lacks"):
        eb.Normal(STUDIES.y, cov=cov, unit=range(2, 14))


def test_the_tables_of_vectors_are_matched_by_label():
    y, se = (pd.DataFrame(_rng.uniform(1, top, (12, 2)), STUDIES.index, [*"ab"]) for top in (9, 2))
    right = column(eb.fit(eb.MultiNormal(y, se, data=STUDIES, mean="~ x")))
    turned = se.sort_index()[["b", "a"]]
    for first, errors in ((y, turned), (xr.DataArray(y), turned), (y, xr.DataArray(turned).T)):
        fit = eb.fit(eb.MultiNormal(first, errors, data=SORTED, mean="~ x"))
        assert_allclose(column(fit), right)
    each = eb.fit(eb.MultiNormal(y, pd.Series({"b": 2.0, "a": 1.0})))
    assert_allclose(column(each, "se")[0], [1, 2])
    assert "by position" in " ".join(eb.fit(eb.MultiNormal(y, se.add_prefix("se_"))).warnings)
    with refused("header of `se=`", "lacks 'b'"):
        eb.MultiNormal(y, se.rename(columns={"b": "c"}))


def test_backtest_knows_labels_as_the_fit_does():
    model = eb.Normal(STUDIES.y, STUDIES.se, unit=range(1, 13))
    later = pd.Series(STUDIES.x.to_numpy(), range(1, 13))
    as_floats = eb.backtest(model, later.set_axis(later.index * 1.0)[::-1])
    assert as_floats.methods.equals(eb.backtest(model, later).methods)
    near = eb.backtest(eb.Normal(STUDIES.y, STUDIES.se), STUDIES.x.rename({"S3": "s3"}))
    assert "'S3' and 's3' are taken as different" in " ".join(near.warnings)
