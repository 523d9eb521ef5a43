"""Every form of a map gives one fit, and a faulty one is mended or refused."""

import json

import geopandas
import libpysal
import numpy as np
import pandas as pd
import pytest
import shapely
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import sparse

import ebayes as eb
from tests.support import column, command, command_json, refused

NAMES = [*"abcdefghijkl"]
SQUARES = [shapely.box(j % 4, j // 4, j % 4 + 1, j // 4 + 1) for j in range(12)]
TOUCH = np.array([[a.touches(b) for a in SQUARES] for b in SQUARES]) * 1
LISTS = {name: [NAMES[j] for j in np.flatnonzero(TOUCH[i])] for i, name in enumerate(NAMES)}
PAIRS = pd.DataFrame([(a, b) for a in NAMES for b in LISTS[a] if a < b], columns=["from", "to"])
SHAPES = geopandas.GeoDataFrame({"name": NAMES, "size": 1}, geometry=SQUARES)
TABLE = pd.DataFrame({"area": NAMES, "cases": [2, 9, 15, 40, 1, 7, 22, 35, 0, 11, 18, 51]})
GAL = "12\n" + "".join(f"{k} {len(v)}\n{' '.join(v)}\n" for k, v in LISTS.items())


def fitted(neighbours, table=TABLE, mean="~ spatial(area)"):
    return eb.fit(eb.Poisson("cases", data=table, mean=mean, neighbours=neighbours))


EXPECTED = column(fitted(PAIRS))


@pytest.mark.parametrize(
    "neighbours",
    [
        PAIRS.to_numpy().tolist(),
        PAIRS.to_dict("list"),
        PAIRS.reset_index(),
        LISTS,
        TOUCH,
        sparse.csr_array(TOUCH),
        pd.DataFrame(TOUCH, NAMES, NAMES).iloc[::-1],
        libpysal.weights.W(LISTS),
        libpysal.graph.Graph.from_dicts(LISTS),
        libpysal.graph.Graph.from_dicts(LISTS).adjacency.reset_index(),
        SHAPES.iloc[::-1],
        SHAPES.set_index("name"),
        json.loads(SHAPES.to_json()),
    ],
    ids=lambda own: type(own).__name__,
)
def test_forms_in_python(neighbours):
    fit = fitted(neighbours)
    assert_allclose(column(fit), EXPECTED, rtol=1e-6)
    assert not any("neighbour" in note for note in fit.warnings)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("pairs.csv", PAIRS.to_csv(index=False)),
        ("headless.csv", PAIRS.to_csv(index=False, header=False)),
        ("square.tsv", pd.DataFrame(TOUCH, NAMES, NAMES).to_csv(sep="\t")),
        ("map.gal", GAL),
        ("geoda.txt", f"0 12 map area{GAL[2:]}".replace("\n", "\r\n")),
        ("map.geojson", SHAPES.to_json()),
    ],
    ids=lambda own: own[:12],
)
def test_files(name, text, tmp_path):
    (tmp_path / name).write_text(text, newline="")
    TABLE.to_csv(tmp_path / "t.csv", index=False)
    flags = "--count", "cases", "--mean", "~ spatial(area)", "--neighbours", tmp_path / name
    units = command_json("fit", tmp_path / "t.csv", *flags)["units"]
    assert_allclose([own["estimate"] for own in units], EXPECTED, rtol=1e-6)
    assert_allclose(column(fitted(tmp_path / name)), EXPECTED, rtol=1e-6)
    assert "also an input" in command("fit", tmp_path / "t.csv", *flags, "-o", flags[-1]).stderr


def with_rows(*rows, pairs=PAIRS):
    return pd.concat([pairs, pd.DataFrame(rows, columns=pairs.columns)])


@pytest.mark.parametrize(
    ("neighbours", "note"),
    [
        (PAIRS.map(str.upper), "despite their case"),
        (PAIRS.assign(to=PAIRS.to.where(PAIRS.index != 2, " F")), "'f' and ' F'"),
        (with_rows(("a", "b")), "twice count once: a and b"),
        (with_rows(("c", "c")), "own neighbour, so that is ignored for c"),
        (LISTS | {"a": ["b", "e"]}, "one way count both ways: a and f"),
        (TOUCH / TOUCH.sum(axis=1, keepdims=True), "weights"),
    ],
)
def test_what_is_unambiguous_is_mended_and_noted(neighbours, note):
    fit = fitted(neighbours)
    assert_allclose(column(fit), EXPECTED, rtol=1e-6)
    assert note in " ".join(fit.warnings)


def test_codes_match_without_their_leading_zeros_unless_both_are_areas():
    codes = dict(zip(NAMES, range(1, 13), strict=True))
    table, padded = TABLE.assign(area=codes.values()), PAIRS.map(lambda own: f"{codes[own]:03}")
    assert_allclose(column(fitted(padded, table)), EXPECTED, rtol=1e-6)
    assert_allclose(column(fitted(TOUCH, table[::-1]))[::-1], EXPECTED, rtol=1e-6)
    with refused("row 0", "'1' could be any of '001', '01'"):
        fitted(with_rows(("01", "005"), pairs=padded), table)
    both = fitted(PAIRS.replace("b", "A"), TABLE.replace("b", "A"))
    assert_allclose(column(both), EXPECTED, rtol=1e-6)


@pytest.mark.parametrize(
    ("neighbours", "words"),
    [
        (PAIRS[PAIRS.to != "l"], ["row 11", "'l' is not in `neighbours=`", "island"]),
        (TOUCH[1:, 1:], ["matrix for 11 areas", "name 12"]),
        (np.eye(12), ["no two areas"]),
        (PAIRS[["to"]], ["one column"]),
        (3, ["cannot use this int"]),
        (None, ["needs both"]),
        (SHAPES.assign(name=range(12)), ["no property"]),
        (SHAPES.set_geometry(SHAPES.centroid), ["shape of a is no polygon"]),
        ({"type": "Topology"}, ["FeatureCollection"]),
    ],
)
def test_the_rest_is_refused(neighbours, words):
    with refused(*words):
        fitted(neighbours)


@pytest.mark.parametrize(
    ("text", "words"),
    [(GAL.replace("a 3", "a 4"), "line 2"), (GAL.replace("12", "13"), "13 areas")],
)
def test_a_damaged_gal_file_is_refused(text, words, tmp_path):
    (tmp_path / "map.gal").write_text(text)
    with refused("map.gal", words):
        fitted(tmp_path / "map.gal")


def test_maps_share_a_scale_and_survive_saving(tmp_path):
    fitted(SHAPES, TABLE.drop(5)).save(tmp_path / "fit.nc")
    fit = eb.load(tmp_path / "fit.nc")
    panels = eb.plot_map(fit, 20, ax=Figure().subplots()).child_axes
    raw, estimate, chance = (own.collections[0] for own in panels if own.get_title())
    assert raw.get_clim() == estimate.get_clim()
    assert estimate.get_array().mask.tolist() == [False] * 11 + [True]
    assert_allclose(estimate.get_array()[:11], column(fit))
    assert_allclose(chance.get_array()[:11], eb.threshold(fit, 20).p_above, atol=1e-12)
    effects = eb.plot_map(fit, of="spatial(area)", ax=Figure().subplots()).child_axes[1]
    assert_allclose(effects.collections[0].get_array(), fit.effects["spatial(area)"].estimate)
    with refused("needs polygons"):
        eb.plot_map(fitted(PAIRS))


def test_a_plot_over_time_has_the_intervals_as_its_band():
    fit = fitted(
        None, TABLE.assign(month=pd.period_range("2024-01", periods=12, freq="M")), "~ rw1(month)"
    )
    ax = eb.plot_time(fit, ax=Figure().subplots())
    assert_allclose(ax.lines[0].get_ydata(), column(fit))
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert_allclose(np.unique(band), np.unique([column(fit, "lower"), column(fit, "upper")]))
