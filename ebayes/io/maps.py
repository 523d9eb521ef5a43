"""The file of `neighbours=`: GeoJSON, GAL, or any table."""

import json
import re
from pathlib import Path
from typing import Any

import pandas as pd

from ebayes.data.errors import InputError
from ebayes.io import delimited, sources, tables
from ebayes.io.roles import Roles

_GAL_HEAD = re.compile(rb"\s*(\d+|0[ \t]+\d+[ \t][^\n]*)\s*\n\s*\S+[ \t]+\d+\s*\n")


def read_map(path: Path, name: str | None = None) -> Any:
    """As something that `neighbours=` takes."""
    name = name or sources.source_name(path)
    if path.suffix.lower() in (".shp", ".gpkg"):
        raise InputError(f"{name}: save the map as GeoJSON, or read it with GeoPandas.")
    raw = sources.unpacked(sources.read_bytes(path), name, None)
    plain = raw.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe").replace(b"\r", b"\n")
    if plain.lstrip().startswith(b"{") and b'"coordinates"' in plain:
        try:
            return json.loads(delimited.decode(raw, name)[0])
        except (ValueError, RecursionError) as error:
            raise InputError(f"{name} is not valid GeoJSON: {error}. Export it again.") from None
    if path.suffix.lower() == ".gal" or _GAL_HEAD.match(plain):
        return _gal(delimited.decode(raw, name)[0], name)
    table = tables.read(path, Roles(""), name, totals="keep")
    frame = pd.DataFrame({title: table.labels(title) for title in table.cells}, table.frame.index)
    frame.attrs["source"] = name
    return frame


def _gal(text: str, name: str) -> dict[str, list[str]]:
    """After a heading, each area has a line with its label and count, and one of neighbours."""
    lines = ((n, line.split()) for n, line in enumerate(text.splitlines(), 1) if line.strip())
    head, found = next(lines, (1, [""]))[1], dict[str, list[str]]()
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
        found.setdefault(words[0], []).extend(others)
    if (count := head[len(head) > 1]) != str(len(found)):
        raise InputError(
            f"{name}: the first line counts {count or 'no'} areas, and {len(found)} follow. "
            "Export the file again."
        )
    return found
