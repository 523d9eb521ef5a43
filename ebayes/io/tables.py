"""Delimited text as a table. Every cell is kept as typed, and every row knows its line."""

import codecs
import csv
import io
import re
import sys
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from ebayes.core.errors import InputError, counted

MISSING = ("", "na", "n/a", "#n/a", "nan", "null", "none")
_DELIMITERS = ",;\t|"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@dataclass(frozen=True)
class Table:
    frame: pd.DataFrame
    """With numbers as numbers."""
    cells: pd.DataFrame
    """As typed."""

    def find(self, *names: str) -> str:
        """The first of these columns that the table has; failing that, the first name."""
        return next((name for name in names if name in self.cells.columns), names[0])

    def labels(self, column: Any) -> Any:
        """A column as it was typed, so that 007 stays 007; anything else is left as it is."""
        if not isinstance(column, str) or column not in self.cells.columns:
            return column
        text = self.cells.loc[self.frame.index, column].str.strip()
        return text.where(text != "").to_numpy()


def read_text(path: Path) -> str:
    """A file's text; the name - is standard input."""
    name = source_name(path)
    try:
        raw = sys.stdin.buffer.read() if str(path) == "-" else path.read_bytes()
    except OSError as error:
        raise InputError(f"{name}: cannot read it ({error.strerror}). Check the path.") from None
    encoding = next((code for mark, code in _MARKS if raw.startswith(mark)), "utf-8-sig")
    cure = "Save it as CSV in UTF-8."
    if encoding == "utf-8-sig" and b"\0" in raw:
        raise InputError(f"{name} is not plain text. {cure}")
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(f"{name}, row {line}: this text is not UTF-8. {cure}") from None


def source_name(path: Path) -> str:
    return "standard input" if str(path) == "-" else str(path)


def read_cells(path: Path, name: str | None = None) -> pd.DataFrame:
    """The cells as text, indexed by the line on which each row starts."""
    name, text = name or source_name(path), read_text(path)
    lines, rows = _records(text, name)
    if len(rows) < 2:
        raise InputError(
            f"{name} has no data. Give a row of column names, then a row for each unit."
        )
    header = [cell.strip() for cell in rows[0]]
    twice = [column for column, count in Counter(header).items() if column and count > 1]
    if twice:
        raise InputError(f"{name} has two columns called {twice[0]!r}. Rename one of them.")
    width = max(i for i, column in enumerate(header) if column) + 1
    for line, row in zip(lines, rows, strict=True):
        if len(row) != width:
            if len(row) < width or any(cell.strip() for cell in row[len(header) :]):
                raise InputError(
                    f"{name}, row {line}: {counted(len(row), 'cell')}, but row {lines[0]} names "
                    f"{counted(width, 'column')}. Put the column names first, give every row all "
                    "its cells, and quote text that holds a separator."
                )
            del row[width:]
    names = [column or f"column {i + 1}" for i, column in enumerate(header[:width])]
    frame = pd.DataFrame(rows[1:], index=lines[1:], columns=names, dtype=object)
    frame.attrs["source"] = name
    return frame


def _records(text: str, name: str) -> tuple[list[int], list[list[str]]]:
    first = re.sub(r'"[^"]*"', "", re.match(r"\s*([^\r\n]*)", text)[1])  # type: ignore[index]
    delimiter = max(_DELIMITERS, key=first.count)
    reader = csv.reader(
        io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True, strict=True
    )
    lines, rows, line = [], [], 1
    try:
        for row in reader:
            if "".join(row).strip():
                lines.append(line)
                rows.append(row)
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{name}, row {line}: {error}. Check its quotation marks.") from None
    return lines, rows


def typed(cells: pd.DataFrame) -> pd.DataFrame:
    """The table with numbers as numbers. A column with any other text stays text."""
    frame = cells.copy(deep=False)
    for name, column in cells.items():
        try:
            frame[name] = pd.to_numeric(column.where(column != ""))
        except (ValueError, OverflowError):
            stripped = column.str.strip()
            missing = stripped.str.lower().isin(MISSING)
            try:
                frame[name] = pd.to_numeric(stripped.where(~missing))
            except (ValueError, OverflowError):
                numbers = pd.to_numeric(stripped, errors="coerce").notna()
                # Among words, NA is a word too: a region, say.
                frame[name] = stripped.where(~missing if numbers.any() else stripped != "")
    return frame
