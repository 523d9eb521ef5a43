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


NUMBERED = TABLE.assign(area=range(101, 113))
CODES = {101 + i: [101 + int(j) for j in np.flatnonzero(row)] for i, row in enumerate(TOUCH)}
SQUARE = pd.DataFrame(TOUCH, NUMBERED.area.to_numpy(), NUMBERED.area.to_numpy())
EVERY = SQUARE.stack().rename_axis(["from", "to"])


def census(lists):
    """Each area is named once, above its neighbours, and is among them."""
    return "".join(
        (f'"Area {area}, XX"\t{area:05}' if at == 0 else "\t")
        + f'\t"Area {other}, XX"\t{other:05}\n'
        for area, others in lists.items()
        for at, other in enumerate(others)
    )


LAYOUTS = {
    "r.csv": SQUARE.set_axis([f"V{j}" for j in range(1, 13)], axis=1).to_csv(),
    "r_names.csv": SQUARE.iloc[:, ::-1].add_prefix("X").to_csv(),
    "every.csv": EVERY.rename("touches").to_csv(),
    "truths.csv": (EVERY > 0).rename("adjacent").to_csv(),
    "census.txt": census({area: sorted([area, *own]) for area, own in CODES.items()}),
    "census_apart.txt": census(CODES),
    "lists.csv": "area,neighbors\n"
    + "".join(f"{k},{';'.join(map(str, v))}\n" for k, v in CODES.items()),
    "ragged.csv": pd.DataFrame({k: pd.Series(v) for k, v in CODES.items()})
    .T.add_prefix("n")
    .to_csv(),
    "map.gwt": "0 12 map area\n" + "".join(f"{k} {n}    1\n" for k, v in CODES.items() for n in v),
    "from_0.graph": "12\n"
    + "".join(
        f"{k - 101} {len(v)} {' '.join(str(n - 101) for n in v)}\n" for k, v in CODES.items()
    ),
    "from_1.adj": "12\n"
    + "".join(
        f"{k - 100} {len(v)} {' '.join(str(n - 100) for n in v)}\n" for k, v in CODES.items()
    ),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_layouts_as_people_have_them(name, tmp_path):
    (tmp_path / name).write_text(LAYOUTS[name])
    fit = fitted(tmp_path / name, NUMBERED)
    assert_allclose(column(fit), EXPECTED, rtol=1e-6)
    assert ("not to touch" in " ".join(fit.warnings)) == (name in ("every.csv", "truths.csv"))


def test_merged_cells(tmp_path):
    pairs = [(area, other) for area, others in LISTS.items() for other in others]
    table = pd.DataFrame(pairs, columns=["area", "neighbors"]).assign(km=3.5)
    table.set_index(["area", "neighbors"]).to_excel(tmp_path / "map.xlsx", merge_cells=True)
    for given in (tmp_path / "map.xlsx", pd.read_excel(tmp_path / "map.xlsx"), table):
        assert_allclose(column(fitted(given)), EXPECTED, rtol=1e-6)


def test_a_table_that_could_mean_something_else_says_so():
    with refused("lists every pair"):
        fitted(EVERY.rename("km").reset_index().assign(km=np.arange(144) + 1.5), NUMBERED)
    flagged = fitted(PAIRS.assign(by_road=PAIRS.index % 2))
    assert_allclose(column(flagged), EXPECTED, rtol=1e-6)
    assert "whatever is in 'by_road'" in " ".join(flagged.warnings)
    with refused("index of `neighbours=`", "lacks"):
        fitted(pd.DataFrame(TOUCH, ["z", *NAMES[1:]], NAMES))


def test_an_island_of_a_gwt_file_is_known_by_its_count(tmp_path):
    (tmp_path / "map.gwt").write_text(LAYOUTS["map.gwt"].replace("0 12", "0 13"))
    table = pd.concat([NUMBERED, pd.DataFrame({"area": [113], "cases": [9]})], ignore_index=True)
    assert_allclose(
        column(fitted(tmp_path / "map.gwt", table)), column(fitted(CODES | {113: []}, table))
    )


def test_the_weights_of_a_graph_get_their_warning():
    plain = libpysal.weights.W(LISTS)
    plain.transform = "r"
    for graph in (plain, libpysal.graph.Graph.from_dicts(LISTS).transform("r")):
        assert "weights of `neighbours=` are not used" in " ".join(fitted(graph).warnings)


def collection(geometries, names=NAMES):
    features = [
        {"type": "Feature", "properties": name and {"name": name, "tags": [1]}, "geometry": own}
        for name, own in zip(names, geometries, strict=True)
    ]
    return {"type": "FeatureCollection", "features": features}


def polygon(corners):
    return {"type": "Polygon", "coordinates": [np.asarray(corners).tolist()]}


RINGS = [shapely.get_coordinates(square) for square in SQUARES]
POINT = {"type": "Point", "coordinates": [0, 0]}


def gathered(*geometries):
    return {"type": "GeometryCollection", "geometries": geometries}


@pytest.mark.parametrize(
    "chart",
    [
        collection([polygon(np.c_[ring, np.ones((5, j % 3))]) for j, ring in enumerate(RINGS)]),
        collection([gathered(POINT, gathered(polygon(ring))) for ring in RINGS]),
        collection(
            [*map(polygon, RINGS), None, POINT, polygon(RINGS[0] + 9)], [*NAMES, "x", "y", None]
        ),
        collection(
            [
                polygon((r - r[:4].mean(axis=0)) * (1 - 1e-9) + r[:4].mean(axis=0) + 4e6)
                for r in RINGS
            ]
        ),
        collection(
            [
                polygon(((r - r[:4].mean(axis=0)) * 0.99999 + r[:4].mean(axis=0)).round(5))
                for r in RINGS
            ]
        ),
        collection([polygon(r + np.array([178 - 360 * (r[:, 0].min() >= 2), 0])) for r in RINGS]),
    ],
    ids=["heights", "collections", "other features", "last digit", "five decimals", "date line"],
)
def test_any_geojson(chart):
    assert_allclose(column(fitted(chart)), EXPECTED, rtol=1e-6)


def test_a_real_gap_stays_one():
    rings = [ring + np.array([0.01 * (ring[:, 0].min() >= 2), 0]) for ring in RINGS]
    assert "2 separate parts" in " ".join(fitted(collection(map(polygon, rings))).warnings)


def test_pairs_and_nesting_have_limits(monkeypatch):
    deep = polygon(RINGS[0])
    for _ in range(60):
        deep = gathered(deep)
    with refused("levels of nesting"):
        fitted(collection([deep] * 12))
    monkeypatch.setattr("ebayes.data.limits.NEIGHBOUR_PAIRS", 20)
    for given in (PAIRS, LISTS, TOUCH, SHAPES):
        with refused("pairs, and the limit is 20"):
            fitted(given)
