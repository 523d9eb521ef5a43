"""Neighbours and outlines from polygons, through Shapely and libpysal."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ebayes.data.errors import InputError
from ebayes.data.neighbours import Links, as_text, share_named

_DETAIL = 3000  # outlines are kept to one part in so many of the map's width


def has_polygons(value: Any) -> bool:
    if isinstance(value, Mapping):
        return isinstance(value.get("type"), str)
    return hasattr(value, "geometry") and hasattr(value, "crs")


def polygon_links(value: Any, column: str, areas: "pd.Index[Any]") -> Links:
    """Areas are neighbours if they have a point in common. One may have several polygons."""
    try:
        import geopandas
        import shapely
        from libpysal.graph import Graph
    except ImportError:
        raise InputError(
            "Polygons in `neighbours=` need libpysal and Shapely. Install ebayes with the extra "
            "maps, or give a table of pairs."
        ) from None
    if isinstance(value, Mapping):
        table, shapes = _features(value, shapely)
    else:
        table, shapes = pd.DataFrame(value).reset_index(), np.array(value.geometry)
        table = table.loc[:, table.dtypes.astype(str) != "geometry"]
    codes, labels = pd.factorize(_label_column(table, column, areas).map(as_text))
    kinds = shapely.get_type_id(shapes)
    if (odd := ~np.isin(kinds, (3, 6)) | shapely.is_empty(shapes)).any():
        raise InputError(
            f"`neighbours=`: the shape of {labels[codes[odd.argmax()]]} is no polygon. Give every "
            "area its outline, or give a table of pairs."
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of islands, which get a note of their own
        graph = Graph.build_fuzzy_contiguity(geopandas.GeoSeries(shapely.make_valid(shapes)))
    pairs = np.array([(a, b) for a, own in graph.neighbors.items() for b in own], np.intp)
    pairs = np.unique(codes[pairs.reshape(-1, 2)], axis=0)
    return Links(list(labels), pairs[pairs[:, 0] != pairs[:, 1]], _outlines(shapes, codes, shapely))


def _features(collection: Mapping[str, Any], shapely: Any) -> tuple[pd.DataFrame, Any]:
    try:
        features = collection["features"]
        table = pd.DataFrame([{"id": f.get("id"), **(f.get("properties") or {})} for f in features])
        shapes = [f["geometry"] and shapely.geometry.shape(f["geometry"]) for f in features]
    except (LookupError, TypeError, ValueError, AttributeError, shapely.errors.ShapelyError):
        raise InputError(
            "`neighbours=` is no GeoJSON FeatureCollection of polygons. Export the map as that."
        ) from None
    return table, np.array(shapes, object)


def _label_column(table: pd.DataFrame, column: str, areas: "pd.Index[Any]") -> "pd.Series[Any]":
    """The one that names most of the data's areas, and among equals the data's own."""
    whole = table.dropna(axis=1)
    fits = {
        name: (share_named(whole[name], areas), name == column, name != "index") for name in whole
    }
    best = max(fits, key=lambda name: fits[name], default=None)
    if best is None or not fits[best][0]:
        raise InputError(
            f"`neighbours=`: no property of the polygons holds labels such as "
            f"{as_text(areas[0])!r}. Give each polygon its {column}."
        )
    for name in (name for name in fits if name != best and fits[name] == fits[best]):
        if not whole[name].map(as_text).equals(whole[best].map(as_text)):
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
