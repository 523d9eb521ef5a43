"""The one reader behind every command."""

import re
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ebayes.core.errors import InputError, check_choice, check_count, counted, listing, unknown
from ebayes.core.expressions import column_named
from ebayes.io import delimited, layout, numbers, sources

OPTIONS = ("sheet", "encoding", "delimiter", "decimal", "header", "totals")


@dataclass(frozen=True)
class Table:
    frame: pd.DataFrame
    """With numbers as numbers, and the file's row numbers as its index."""
    cells: pd.DataFrame
    """As typed."""
    notes: tuple[str, ...] = ()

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
) -> pd.DataFrame:
    """A CSV, TSV, xlsx, Parquet or JSON file as a table; `-` is standard input.

    Its form is detected. Where that is truly unclear, the error names the option that settles it.
    The index holds the file's row numbers, so that later errors can point to them.

    Parameters
    ----------
    labels
        Columns to keep as text, although they look like numbers. A column with 007 in it always is.
    sheet
        A workbook's sheet, by name or by number from one.
    encoding, delimiter, decimal
        Such as `"cp1251"`, `";"` and `","`.
    header
        The number of the row that holds the column names, from one.
    totals
        `"drop"` or `"keep"`, for rows that look like totals.
    """
    names = [labels] if isinstance(labels, str) else list(labels)
    values = (sheet, encoding, delimiter, decimal, header, totals)
    options: dict[str, Any] = dict(zip(OPTIONS, values, strict=True))
    table = read(
        Path(path), lambda column: not any(column_named(n, [column]) for n in names), **options
    )
    for name in names:
        if column_named(name, table.cells) is None:
            raise unknown("column", name, table.cells.columns, str(path))
        table.frame[table.find(name)] = table.labels(name)
    for note in table.notes:
        warnings.warn(note, UserWarning, stacklevel=2)
    return table.frame


def read(
    path: Path, needed: Callable[[str], bool], name: str | None = None, **options: Any
) -> Table:
    """Only the columns that are `needed` as numbers can be unclear."""
    name, raw = name or sources.source_name(path), sources.read_bytes(path)
    notes: list[str] = []
    header, decimal = options.get("header"), options.get("decimal")
    header = None if header is None else check_count("header", header, 1)
    if decimal is not None:
        decimal = {"comma": ",", "point": "."}.get(decimal, decimal)
        check_choice("decimal mark", decimal, ".,", "`decimal=`")
    usual = "."
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is an old or a protected workbook. Save it as xlsx or CSV.")
    if (raw.startswith(b"PAR1") and raw.endswith(b"PAR1")) or path.suffix == ".parquet":
        cells = sources.parquet(raw, name)
    elif raw.startswith(b"PK\x03\x04"):
        grid = sources.workbook(raw, name, options.get("sheet"))
        cells, notes = layout.find_table(grid, name, header)
    else:
        text, notes = delimited.decode(raw, name, options.get("encoding"))
        del raw
        if re.match(r'\s*(\[\s*[{\]]|\{\s*")', text) or path.suffix in (".json", ".jsonl"):
            cells = sources.records(text, name)
        else:
            grid, delimiter = delimited.grid(text, name, options.get("delimiter"))
            cells, more = layout.find_table(grid, name, header)
            notes, usual = notes + more, {",": ".", ";": ""}.get(delimiter, "?")
    if not len(cells):
        raise InputError(f"{name} has no data. Give a row for each unit.")
    frame, more = _typed(cells, name, needed, decimal, usual)
    frame.attrs["source"] = name
    return _without_totals(Table(frame, cells, (*notes, *more)), name, options.get("totals"))


def _typed(
    cells: pd.DataFrame, name: str, needed: Callable[[str], bool], decimal: str | None, usual: str
) -> tuple[pd.DataFrame, list[str]]:
    """`usual` is the format's decimal mark: a point, "?" for probably a point, or "" for none."""
    frame, readings, marks, notes = cells.copy(deep=False), {}, set(), []
    for position, (title, column) in enumerate(cells.items()):
        if not pd.api.types.is_string_dtype(column):
            if column.dtype != object:
                continue
            column = column.map(sources.as_text)
        frame[title] = column.where(column != "")
        if _holds_labels(column, first=position == 0):
            continue
        quick = len(column) > 1000 and (decimal or usual) == "."
        values = numbers.plain(column) if quick else None
        if values is not None:
            frame[title] = _narrowed(values)
            marks |= {"."} if (values != np.floor(values))[np.abs(values) < 1].any() else set()
        elif (
            any(map(numbers.is_number, column[:2000].unique()))
            or numbers.read(column[:2000]).missing.all()
        ):
            reading = readings[str(title)] = numbers.read(column)
            marks |= {mark for mark in ".," if reading.is_numeric and reading.needs(mark).any()}

    for title, reading in readings.items():
        place = _Place(name, title, cells[title])
        try:
            mark = decimal or _mark(reading, marks, usual, place)
            if reading.is_numeric and not reading.fits(mark).all():
                raise place.error(
                    ~reading.fits(mark),
                    f"is no number with the decimal mark {mark!r}. "
                    f"Correct it, or change `decimal=`.",
                )
            bare = (
                ~reading.percent
                & (np.abs(reading.values[mark]) > 1)
                & np.isfinite(reading.values[mark])
            )
            if reading.percent.any() and bare.any():
                raise place.error(
                    bare,
                    "has no percent sign, but others in its column do. "
                    "Give it one, or write them all as shares.",
                )
        except InputError:
            if needed(title):
                raise
            continue
        values = reading.values[mark]
        if reading.is_numeric:
            frame[title] = _narrowed(values)
        elif np.mean(reading.fits(mark)) > 0.5 and needed(
            title
        ):  # so that errors name the right cell
            odd = ~reading.fits(mark) | (values == pd.to_numeric(frame[title], errors="coerce"))
            frame[title] = frame[title].where(
                odd, pd.Series(values, frame.index).map(sources.as_text)
            )
        if reading.is_numeric and reading.percent.any() and needed(title):
            notes.append(
                f"{name}: column {title!r} is in percent, and is read as shares: 5% is 0.05."
            )
    return frame, notes


def _holds_labels(column: "pd.Series[Any]", first: bool) -> bool:
    """Codes with leading zeros; in the first column, also whole numbers among NA or 1e5."""
    if column.str.fullmatch(r"0[0-9]+").any():
        return True
    odd = r"NA|[0-9]+[eE][0-9]+|[0-9]{16,}"
    return bool(
        first and column.str.fullmatch(odd).any() and column.str.fullmatch(rf"[0-9]*|{odd}").all()
    )


def _narrowed(values: Any) -> Any:
    whole = np.all((values == np.floor(values)) & (np.abs(values) < 2**53))
    return values.astype(np.int64) if whole else values


@dataclass(frozen=True)
class _Place:
    name: str
    title: str
    column: "pd.Series[Any]"

    def error(self, rows: Any, problem: str) -> InputError:
        row = self.column.index[rows.argmax()]
        return InputError(
            f"{self.name}, row {row}: {self.column[row]!r} in column {self.title!r} {problem}"
        )


def _mark(reading: numbers.Reading, in_file: set[str], usual: str, place: _Place) -> str:
    """The column's own cells decide, then the file's other columns, then its format."""
    own = [mark for mark in ".," if reading.needs(mark).any()]
    if own or not reading.unclear.any():
        return max(own or ["."], key=lambda mark: reading.needs(mark).sum())
    with_point = place.column[reading.unclear].astype(str).str.contains(".", regex=False).all()
    if len(in_file) == 1 and not (usual == "." and with_point and "," in in_file):
        return min(in_file)
    every = (reading.unclear | reading.missing).all()
    if with_point and "," not in in_file and (usual == "." or (usual == "?" and every)):
        return "."
    raise place.error(
        reading.unclear,
        "may have a decimal mark or a thousands separator. "
        "Give the decimal mark, a point or a comma, in `decimal=`.",
    )


def _without_totals(table: Table, name: str, choice: str | None) -> Table:
    if (
        choice is not None
        and check_choice("choice", choice, ("drop", "keep"), "`totals=`") == "keep"
    ):
        return table
    found = layout.totals(table.frame)
    if not found.any():
        return table
    rows = table.frame.index[found]
    if choice is None:
        text = ", ".join(map(sources.as_text, table.cells.loc[rows[0]].iloc[:4]))
        raise InputError(
            f"{name}, row {rows[0]} looks like a total ({text}). Give `totals=` as drop or as keep."
        )
    note = f"{name}: dropped {counted(len(rows), 'row')} of totals ({listing(rows, 5)})."
    frame = table.frame[~found].copy()
    for title in frame.select_dtypes(
        exclude=["number", "bool", "datetime"]
    ):  # the word made it text
        if frame[title].astype(str).str.fullmatch(r"0|[1-9][0-9]{0,14}").all():
            frame[title] = frame[title].astype(np.int64)
    return replace(table, frame=frame, notes=(*table.notes, note))
