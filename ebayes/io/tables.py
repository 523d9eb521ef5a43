"""The one reader behind every command."""

import re
import warnings
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ebayes.core.progress import shows
from ebayes.data.errors import InputError, check_choice, check_count, counted, listing, unknown
from ebayes.data.expressions import column_named
from ebayes.fitting.options import READING
from ebayes.io import columns, delimited, layout, numbers, sources, stata
from ebayes.io.grid import Grid
from ebayes.io.roles import Roles
from ebayes.io.totals import find as find_totals

_LARGE = 1_000_000  # characters, up to which columns of text hold Python's objects


@dataclass(frozen=True)
class Table:
    frame: pd.DataFrame
    """With numbers as numbers, and the file's row numbers as its index."""
    cells: pd.DataFrame
    """As typed."""
    notes: tuple[str, ...] = ()
    percent: frozenset[str] = frozenset()
    """The columns that were in percent, and are now shares."""

    def find(self, *names: str) -> str:
        """The first of these columns that the table has; failing that, the first name."""
        return next(filter(None, (column_named(name, self.cells) for name in names)), names[0])

    def labels(self, column: Any) -> Any:
        """A column as it was typed, so that 007 stays 007; anything else is left as it is."""
        name = column_named(column, self.cells) if isinstance(column, str) else None
        if name is None:
            return column
        text = self.cells[name].loc[self.frame.index]
        text = (
            text if pd.api.types.is_string_dtype(text) else text.astype(object).map(sources.as_text)
        )
        return text.where(text != "").array


@shows("Reading")
def read_table(
    path: str | PathLike[str],
    *,
    labels: str | Iterable[str] = (),
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
    totals: str | None = None,
    missing: str | Iterable[str] = (),
) -> pd.DataFrame:
    """A text, xlsx, Parquet, Stata or JSON file as a table, packed or not; `-` is standard input.

    Its form is detected. Where that is truly unclear, the error names the option that settles it.
    The index holds the file's row numbers, so that later errors can point to them.

    Parameters
    ----------
    labels
        Columns to keep as text, although they look like numbers. A column with 007 in it always is.
    sheet
        A workbook's sheet, by name or by number from one; or a file in a zip archive.
    encoding, delimiter, decimal
        Such as `"cp1251"`, `";"` and `","`.
    header
        The number of the row that holds the column names, from one.
    totals
        `"drop"` or `"keep"`, for rows that sum or pool others.
    missing
        More words that stand for a missing number, such as `["Suppressed", "[x]", "-99"]`.
    """
    names = [labels] if isinstance(labels, str) else list(labels)
    values = (sheet, encoding, delimiter, decimal, header, totals, missing)
    options: dict[str, Any] = dict(zip(READING, values, strict=True))
    table = read(Path(path), Roles(labels=tuple(names)), **options)
    for name in names:
        if column_named(name, table.cells) is None:
            raise unknown("column", name, table.cells.columns, str(path))
        table.frame[table.find(name)] = table.labels(name)
    for note in table.notes:
        warnings.warn(note, UserWarning, stacklevel=3)
    return table.frame


def read(path: Path, roles: Roles, name: str | None = None, **options: Any) -> Table:
    """Only the columns that are in use as numbers can be unclear."""
    name, options = name or sources.source_name(path), _checked(options)
    raw = sources.unpacked(sources.read_bytes(path), name, options.get("sheet"))
    notes: list[str] = []
    typed_frame, usual = None, "."
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is an old or a protected workbook. Save it as xlsx or CSV.")
    if (raw.startswith(b"PAR1") and raw.endswith(b"PAR1")) or path.suffix == ".parquet":
        typed_frame = _without_codes(sources.parquet(raw, name), options["missing"], roles)
        grid, titles = sources.untyped(typed_frame)
    elif stata.is_stata(raw):
        typed_frame, notes = stata.read(raw, name, roles)
        typed_frame = _without_codes(typed_frame, options["missing"], roles)
        grid, titles = sources.untyped(typed_frame)
    elif raw.startswith(b"PK\x03\x04"):
        grid, notes = sources.workbook(raw, name, options.get("sheet"))
        grid, titles, more = layout.find_table(grid, name, options["header"], roles)
        notes, usual = notes + more, "?"
    else:
        delimited.check_start(raw, name)
        text, notes = delimited.decode(raw, name, options.get("encoding"))
        del raw
        if re.match(r'\s*(\[\s*[{\]]|\{\s*")', text) or path.suffix in (".json", ".jsonl"):
            grid, titles = sources.records(text, name)
        else:
            grid, delimiter = delimited.grid(text, name, options.get("delimiter"))
            # Between commas, one cell too many is more often a decimal comma than a row's name.
            row_names = delimiter != "," or text.lstrip().startswith('"')
            grid, titles, more = layout.find_table(grid, name, options["header"], roles, row_names)
            notes, usual = notes + more, {",": ".", ";": ""}.get(delimiter, "?")
    if not len(grid) or not (titles or typed_frame is not None):
        raise InputError(f"{name} has no data. Give a row for each unit.")
    titles, more = _distinct(titles, grid, name, roles)
    table = _table(
        grid, titles, typed_frame, columns.typed(grid, titles, name, roles, usual, options)
    )
    table.frame.attrs["source"] = name
    table = replace(table, notes=(*notes, *more, *table.notes))
    return _without_totals(table, name, roles, options.get("totals"))


def _checked(options: dict[str, Any]) -> dict[str, Any]:
    header, decimal, missing = (options.get(key) for key in ("header", "decimal", "missing"))
    if decimal is not None:
        decimal = {"comma": ",", "point": "."}.get(decimal, decimal)
        check_choice("decimal mark", decimal, ".,", "`decimal=`")
    words = missing if isinstance(missing, Iterable) and not isinstance(missing, str) else [missing]
    return options | {
        "header": None if header is None else check_count("header", header, 1),
        "decimal": decimal,
        "missing": [sources.as_text(word) for word in words if word is not None],
    }


def _without_codes(frame: pd.DataFrame, missing: list[str], roles: Roles) -> pd.DataFrame:
    """`missing=` for the columns that a file has typed as numbers or categories."""
    codes = numbers.codes_in(missing)
    for title in frame.select_dtypes(["number", "category"]).columns if missing else ():
        if roles.in_use(title) and (absent := frame[title].isin([*codes, *missing])).any():
            frame[title] = frame[title].mask(absent)
    return frame


def _distinct(
    titles: list[str], grid: Grid, name: str, roles: Roles
) -> tuple[list[str], list[str]]:
    """Columns that share a name are numbered. A plain copy leaves the name to the first."""
    titles, notes, taken = list(titles), [], set(titles)
    for title in [title for title, times in Counter(titles).items() if times > 1]:
        places = [i for i, heading in enumerate(titles) if heading == title]
        copies = all(grid.column(i).equals(grid.column(places[0])) for i in places)
        for number, place in list(enumerate(places, 1))[copies:]:
            titles[place] = f"{title}_{number}"
            while titles[place] in taken:
                titles[place] += "_"
            taken.add(titles[place])
        start = f"{name} has {len(places)} columns called {title!r}"
        called = listing((titles[i] for i in places), 5)
        if not copies and roles.text is not None and roles.names(title):
            raise InputError(f"{start}. Say which you mean: {called}.")
        notes.append(f"{start}, which are read as {called}.")
    return titles, notes[:5]


def _table(
    grid: Grid, titles: list[str], typed_frame: pd.DataFrame | None, typed: columns.Typed
) -> Table:
    """`own` is a file's columns with the types that it gives them, if it does."""
    index = pd.Index(grid.lines)
    text = grid.text.to_pandas().astype(sources.TEXT)
    spans = {title: slice(i * len(grid), (i + 1) * len(grid)) for i, title in enumerate(titles)}
    whole, blanked = text.array, text.where(grid.filled.T.ravel()).array
    cells: dict[Any, Any] = (
        {} if typed_frame is None else {title: typed_frame[title].array for title in typed_frame}
    )
    values = cells | {title: blanked[span] for title, span in spans.items()} | typed.values
    if typed_frame is None and text.str.len().sum() + len(text) <= _LARGE:
        words = [title for title in spans if values[title].dtype == sources.TEXT]
        values |= {title: pd.Series(values[title], index, object) for title in words}
    cells |= {title: whole[span] for title, span in spans.items()}
    frames = (pd.DataFrame(parts, index, copy=False) for parts in (values, cells))
    return Table(next(frames), next(frames), tuple(typed.notes), typed.percent)


def _without_totals(table: Table, name: str, roles: Roles, choice: str | None) -> Table:
    if (
        choice is not None
        and check_choice("choice", choice, ("drop", "keep"), "`totals=`") == "keep"
    ):
        return table
    totals, namesakes = find_totals(table.frame, roles)
    if namesakes.any():
        note = (
            f"{name}: kept as units, although named like totals, since their numbers do not sum "
            f"or pool the others: row {listing(table.frame.index[namesakes], 5)}."
        )
        table = replace(table, notes=(*table.notes, note))
    if not totals.any():
        return table
    rows = table.frame.index[totals]
    if choice is None:
        text = ", ".join(map(sources.as_text, table.cells.loc[rows[0]].iloc[:4]))
        others = f" So {'do rows' if len(rows) > 2 else 'does row'} {listing(rows[1:], 5)}."
        raise InputError(
            f"{name}, row {rows[0]} looks like a total ({text}).{others * (len(rows) > 1)} "
            "Give `totals=` as drop or as keep."
        )
    note = f"{name}: dropped {counted(len(rows), 'row')} of totals ({listing(rows, 5)})."
    frame = table.frame[~totals].copy()
    for title in frame.select_dtypes(exclude=["number", "bool", "datetime"]):
        # The word for the total may be all that made it text.
        if frame[title].astype(str).str.fullmatch(r"0|[1-9][0-9]{0,14}").all():
            frame[title] = frame[title].astype(np.int64)
    return replace(table, frame=frame, notes=(*table.notes, note))
