"""Model files: TOML, checked section by section."""

import re
import tomllib
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

from ebayes.data.errors import InputError, check_choice
from ebayes.data.expressions import is_number
from ebayes.fitting.options import SECTIONS
from ebayes.io import delimited, sources

_EITHER = ("sheet", "prior_variance")
"""Named by a word, but a number will do."""


def _toml(text: str) -> dict[str, Any]:
    """Also as Windows and word processors leave it: backslashes in paths, and curly quotes."""
    paths = partial(re.sub, r'\b(file|cov|neighbours)\s*=\s*"[^"\n]*"', _with_slashes)
    text = re.sub(r"(?m)^```\w*$", "", re.sub(r"\r\n?", "\n", text))
    try:
        return tomllib.loads(paths(text))
    except tomllib.TOMLDecodeError:
        return tomllib.loads(paths(text.translate(str.maketrans("“”„‘’\xa0", '"""\'\' '))))


def _with_slashes(path: re.Match[str]) -> str:
    return re.sub(r"\\{1,2}(?!u[0-9a-fA-F]{4})", "/", path[0])


def read_model_file(path: Path) -> dict[str, Any]:
    try:
        content = _toml(delimited.decode(sources.read_bytes(path), str(path))[0])
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path}: {error}. Correct the TOML there; text needs quotes.") from None
    for name, section in content.items():
        check_choice("section", name, ["title", *SECTIONS, "targets"], str(path))
        if name != "title":
            for key in as_section(section, path, name):
                if name in SECTIONS:
                    check_choice("key", key, SECTIONS[name], f"{path}, [{name}]")
    if not content.get("data", {}).keys() & {"dataset", "file"}:
        raise InputError(f"{path}: add a [data] section, with a file or a dataset.")
    if not isinstance(content.get("title", ""), str):
        raise InputError(f"{path}: the title must be text. Put it in quotes.")
    for section in SECTIONS.keys() & content.keys():
        for key, value in content[section].items():
            kind, form, _ = SECTIONS[section][key]
            if (
                form in ("NAME", "CHAR", "WHAT", "KIND")
                and key not in _EITHER
                and not isinstance(value, str)
            ):
                raise InputError(f"{path}, [{section}]: {key} must be text. Put it in quotes.")
            if kind in (int, float) and isinstance(value, str) and is_number(value):
                content[section][key] = int(value) if value.isdecimal() else float(value)
    return content


def as_section(value: Any, path: Path, name: str) -> Mapping[str, Any]:
    if not isinstance(value, Mapping):
        raise InputError(f"{path}: {name} must be a section. Start it with the line [{name}].")
    return value
