"""The file of `neighbours=`: GeoJSON, GAL, GWT, INLA's graph, or any table."""

import json
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ebayes.data.errors import InputError
from ebayes.data.expressions import is_number
from ebayes.data.links import Links, check_pairs, from_pairs
from ebayes.io import delimited, sources, tables
from ebayes.io.roles import Roles

_HEADING = rb"\s*(\d+|0[ \t]+\d+[ \t][^\n]*)\s*\n\s*"
_GAL_START = re.compile(_HEADING + rb"\S+[ \t]+\d+\s*\n")
_GWT_START = re.compile(_HEADING + rb"\S+[ \t]+\S+[ \t]+[-+.\deE]+\s*\n")


def read_map(path: Path, name: str | None = None) -> Any:
    """As something that `neighbours=` takes."""
    name, ending = name or sources.source_name(path), path.suffix.lower()
    if ending in (".shp", ".gpkg"):
        raise InputError(f"{name}: save the map as GeoJSON, or read it with GeoPandas.")
    raw = sources.unpacked(sources.read_bytes(path), name, None)
    plain = raw.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe").replace(b"\r", b"\n")
    if plain.lstrip().startswith(b"{") and b'"coordinates"' in plain:
        try:
            return json.loads(delimited.decode(raw, name)[0])
        except (ValueError, RecursionError) as error:
            raise InputError(f"{name} is not valid GeoJSON: {error}. Export it again.") from None
    is_gal = ending == ".gal" or (ending not in (".graph", ".gwt") and _GAL_START.match(plain))
    if is_gal:
        return _gal(delimited.decode(raw, name)[0], name)
    if ending in (".graph", ".gwt") or re.match(_HEADING, plain):
        text = delimited.decode(raw, name)[0]
        if ending != ".gwt" and (graph := _inla(text)) is not None:
            return graph
        if ending == ".gwt" or (ending != ".graph" and _GWT_START.match(plain)):
            return _gwt(text, name)
        if ending == ".graph":
            raise InputError(
                f"{name} is no graph of INLA's. That has the number of areas, and then each one's "
                "own number, its count of neighbours, and their numbers. Export it again."
            )
    table = tables.read(path, Roles(""), name, totals="keep")
    frame = pd.DataFrame({title: table.labels(title) for title in table.cells}, table.frame.index)
    frame.attrs = {"source": name, "notes": [n for n in table.notes if "passed over" in n]}
    return frame


def _inla(text: str) -> Any:
    """Its areas are numbered from 0 or 1, like the rows of a matrix; None if it is no such file."""
    from scipy.sparse import coo_array

    words = text.split()
    if not words or not all(word.isdecimal() and len(word) < 10 for word in words):
        return None
    (count, *numbers), at, lists = map(int, words), 0, {}
    while at + 1 < len(numbers):
        end = at + 2 + numbers[at + 1]
        lists[numbers[at]], at = numbers[at + 2 : end], end
    first = min(lists, default=0)
    pairs = np.array([(area, other) for area in lists for other in lists[area]]).reshape(-1, 2)
    is_whole = at == len(numbers) and len(lists) == count and max(lists, default=0) - first < count
    if not (is_whole and first < 2 and len(pairs) and np.isin(pairs, [*lists]).all()):
        return None
    return coo_array((np.ones(len(pairs)), tuple(pairs.T - first)), (count, count))


def _gwt(text: str, name: str) -> Links:
    """After a heading, each line has two areas and a weight. An island has no line."""
    lines = [(n, line.split()) for n, line in enumerate(text.splitlines(), 1) if line.strip()]
    head = lines[0][1] if lines else [""]
    count = head[len(head) > 1]
    check_pairs(len(lines) - 1)
    for number, words in lines[1:]:
        if len(words) != 3 or not is_number(words[2]):
            raise InputError(f"{name}, line {number}: expected two areas and a weight. Correct it.")
    rows = [words for _, words in lines[1:]]
    links = from_pairs([words[:2] for words in rows], [float(words[2]) for words in rows])
    if not count.isdecimal() or int(count) < len(links.labels):
        raise InputError(
            f"{name}: the first line should count the {len(links.labels):,} or more areas that "
            "follow. Export the file again."
        )
    return replace(links, islands=int(count) - len(links.labels))


def _gal(text: str, name: str) -> dict[str, list[str]]:
    """After a heading, each area has a line with its label and count, and one of neighbours."""
    lines = ((n, line.split()) for n, line in enumerate(text.splitlines(), 1) if line.strip())
    head, neighbours = next(lines, (1, [""]))[1], dict[str, list[str]]()
    for number, words in lines:
        if len(words) != 2 or not words[1].isdecimal():
            raise InputError(
                f"{name}, line {number}: expected an area and its number of neighbours. Labels in "
                "a GAL file have no spaces; if these do, give a table of pairs."
            )
        others = next(lines, (0, []))[1] if int(words[1]) else []
        if len(others) != int(words[1]):
            raise InputError(
                f"{name}, line {number}: {words[0]} should have {words[1]} neighbours, and the "
                f"next line lists {len(others)}. Correct one of them."
            )
        neighbours.setdefault(words[0], []).extend(others)
    if (count := head[len(head) > 1]) != str(len(neighbours)):
        raise InputError(
            f"{name}: the first line counts {count or 'no'} areas, and {len(neighbours)} follow. "
            "Export the file again."
        )
    return neighbours
