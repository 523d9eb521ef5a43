"""Neighbours and outlines from polygons, through Shapely."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ebayes.data import limits
from ebayes.data.errors import InputError, counted, listing
from ebayes.data.labels import label_text, spelling
from ebayes.data.links import Links, check_pairs, share_named
from ebayes.numerics.arrays import Positions, blocks

_DETAIL = 3000  # outlines are kept to one part in so many of the map's width
_POLYGON, _COLLECTIONS = 3, (6, 7)  # Shapely's numbers for these kinds of shape


def has_polygons(value: Any) -> bool:
    if isinstance(value, Mapping):
        return isinstance(value.get("type"), str)
    return hasattr(type(value), "geometry") and hasattr(type(value), "crs")


def polygon_links(value: Any, column: str, areas: "pd.Index[Any]") -> Links:
    """Areas are neighbours if they have a point in common. One may have several polygons."""
    try:
        import shapely
    except ImportError:
        raise InputError(
            "Polygons in `neighbours=` need Shapely. Install ebayes with the extra maps, or give "
            "a table of pairs."
        ) from None
    if isinstance(value, Mapping):
        table, shapes = _features(value, shapely)
    else:
        table, shapes = pd.DataFrame(value), np.array(value.geometry)
        table = table.reset_index(drop=table.index.name in table)
        table = table.loc[:, table.dtypes.astype(str) != "geometry"]
    names = _label_column(table, column, areas)
    codes, labels = pd.factorize(names.map(label_text, "ignore"))
    polygons, owner = _polygons_in(shapes, shapely)
    notes = []
    if unnamed := len(np.unique(owner[codes[owner] < 0])):
        notes.append(f"Left off the map, without a {names.name}: {counted(unnamed, 'shape')}.")
    polygons, area = polygons[codes[owner] >= 0], codes[owner][codes[owner] >= 0]

    # A point or a line is no area, unless the data say so. An area may have no shape at all.
    is_drawn, wanted = np.isin(range(len(labels)), area), set(map(spelling, areas))
    is_wanted = np.array([spelling(label) in wanted for label in labels])
    marked = codes[(codes >= 0) & ~shapely.is_missing(shapes) & ~shapely.is_empty(shapes)]
    if len(odd := marked[is_wanted[marked] & ~is_drawn[marked]]) or not len(polygons):
        raise InputError(
            f"`neighbours=`: the shape of {labels[odd[0] if len(odd) else 0]} is no polygon. Give "
            "every area its outline, or give a table of pairs."
        )
    if (bare := is_wanted & ~is_drawn).any():
        notes.append(f"`neighbours=` has no shape for {listing(labels[bare], 5)}.")
    kept = is_drawn | is_wanted
    area = (np.cumsum(kept) - 1)[area]
    pairs = np.unique(area[_touching(polygons, shapely)], axis=0)
    outlines = _outlines(polygons, area, shapely)
    return Links(list(labels[kept]), pairs[pairs[:, 0] != pairs[:, 1]], outlines, notes=(*notes,))


def _features(collection: Mapping[str, Any], shapely: Any) -> tuple[pd.DataFrame, Any]:
    try:
        features = collection["features"]
        table = pd.DataFrame([f.get("properties") or {} for f in features], dtype=object)
        table["feature id" if "id" in table else "id"] = [f.get("id") for f in features]
        shapes = [shapely.GeometryCollection([*_shapes(f["geometry"], shapely)]) for f in features]
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError, shapely.errors.ShapelyError):
        raise InputError(
            "`neighbours=` is no GeoJSON FeatureCollection of polygons. Export the map as that."
        ) from None
    return table, np.array(shapes, object)


def _shapes(geometry: Any, shapely: Any, depth: int = 0) -> Iterator[Any]:
    """As RFC 7946 allows them: null, empty or nested, and with heights among the coordinates."""
    limits.check("`neighbours=`", depth, limits.NESTING, "levels of nesting", "Flatten its shapes.")
    if geometry is None:
        return
    if (kind := geometry["type"]) == "GeometryCollection":
        for part in geometry["geometries"]:
            yield from _shapes(part, shapely, depth + 1)
    elif kind in ("Polygon", "MultiPolygon"):
        for rings in [geometry["coordinates"]] if kind == "Polygon" else geometry["coordinates"]:
            if flat := [[position[:2] for position in ring] for ring in rings if ring]:
                yield shapely.Polygon(flat[0], flat[1:])
    elif geometry["coordinates"]:
        yield shapely.Point(0, 0)  # which stands for any shape without an inside


def _polygons_in(shapes: Any, shapely: Any) -> tuple[Any, Positions]:
    """Each single polygon, and the position of the shape that it is part of."""
    owner = np.arange(len(shapes))
    while np.isin(shapely.get_type_id(shapes), _COLLECTIONS).any():
        shapes, at = shapely.get_parts(shapes, return_index=True)
        owner = owner[at]
    kept = (shapely.get_type_id(shapes) == _POLYGON) & ~shapely.is_empty(shapes)
    if not np.isfinite(shapely.get_coordinates(shapes[kept])).all():
        raise InputError("`neighbours=`: a polygon has a corner that is no number. Correct it.")
    return shapes[kept], owner[kept]


def _touching(polygons: Any, shapely: Any) -> Positions:
    """The pairs that are no further apart than the rounding of their corners explains."""
    corners = shapely.get_coordinates(polygons)
    box = shapely.bounds(polygons)
    size = np.median(np.hypot(box[:, 2] - box[:, 0], box[:, 3] - box[:, 1]))
    digits = next((d for d in range(10) if np.allclose(corners, corners.round(d), 0, 1e-11)), 15)
    # Two corners that were rounded apart differ by up to one last digit in each coordinate.
    reach = np.clip(1.5 * 10.0**-digits, 1e-6 * size, 1e-3 * size)
    valid, source = shapely.make_valid(polygons), np.arange(len(polygons))
    if box[:, 0].min() == -180 and box[:, 2].max() == 180:  # where the map is cut, it joins again
        west = np.flatnonzero(box[:, 0] == -180)
        moved = shapely.transform(valid[west], lambda points: points + np.array([360, 0]))
        valid, source = np.r_[valid, moved], np.r_[source, west]
    tree, pairs = shapely.STRtree(valid), []
    for at in blocks(len(valid), len(valid), limits.NEIGHBOUR_PAIRS):
        first, second = tree.query(valid[at], "dwithin", reach)
        pairs.append(np.column_stack([source[at][first], source[second]]))
        check_pairs(sum(map(len, pairs)))
    return np.vstack(pairs)


def _label_column(table: pd.DataFrame, column: str, areas: "pd.Index[Any]") -> "pd.Series[Any]":
    """The one that names most of the data's areas, and among equals the data's own."""
    whole = table.dropna(axis=1, how="all")
    fits = {
        name: (share_named(labels.dropna(), areas), name == column, labels.count(), name != "index")
        for name, labels in whole.items()
    }
    best = max(fits, key=lambda name: fits[name], default=None)
    if best is None or not fits[best][0]:
        raise InputError(
            f"`neighbours=`: no property of the polygons holds labels such as "
            f"{label_text(areas[0])!r}. Give each polygon its {column}."
        )
    for name in (name for name in fits if name != best and fits[name] == fits[best]):
        if not whole[name].map(label_text).equals(whole[best].map(label_text)):
            raise InputError(
                f"`neighbours=`: both {best} and {name} could label the polygons, and they "
                f"differ. Rename the right one to {column}."
            )
    return whole[best]


def _outlines(shapes: Any, codes: Any, shapely: Any) -> dict[str, Any]:
    """The `points` of all rings, and each ring's number of `corners` and its `area`."""
    left, bottom, right, top = shapely.total_bounds(shapes)
    simple = shapely.simplify(shapes, max(right - left, top - bottom) / _DETAIL)
    parts, owner = shapely.get_parts(simple, return_index=True)
    oriented = [*map(shapely.geometry.polygon.orient, parts)]  # so that holes stay open
    rings, part = shapely.get_rings(oriented, return_index=True)
    return {
        "points": shapely.get_coordinates(rings),
        "corners": shapely.get_num_coordinates(rings),
        "area": codes[owner[part]],
    }
