"""From cells of text to columns of numbers: which are numbers, and with which decimal mark."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ebayes.data.errors import InputError, listing
from ebayes.data.missing import CENSORED, MISSING
from ebayes.io import numbers, sources
from ebayes.io.grid import Grid
from ebayes.io.numbers import Form, Reading
from ebayes.io.roles import ERRORS, WHOLE, Roles
from ebayes.numerics.arrays import Array, Mask, blocks


@dataclass(frozen=True)
class Column:
    file: str
    title: str
    text: Any
    lines: Any
    reading: Reading
    in_use: bool
    is_first: bool

    def first(self, rows: Mask) -> str:
        return repr(self.text[int(rows.argmax())].as_py())

    def error(self, rows: Mask, problem: str) -> InputError:
        place = f"{self.file}, row {self.lines[rows.argmax()]}"
        return InputError(f"{place}: {self.first(rows)} in column {self.title!r} {problem}")

    def note(self, text: str) -> str:
        return f"{self.file}: column {self.title!r} {text}"


@dataclass(frozen=True)
class Typed:
    values: dict[str, Any]
    """The columns that are not plain text: numbers, or text with a few cells that are none."""
    percent: frozenset[str]
    notes: list[str]


def typed(
    grid: Grid, titles: list[str], name: str, roles: Roles, usual: str, options: dict[str, Any]
) -> Typed:
    """`usual` is the format's decimal mark: a point, "?" for probably a point, or "" for none."""
    columns = [
        c for c in _columns(grid, titles, name, roles, options["missing"]) if _may_be(c, roles)
    ]
    notes: list[str] = []
    marks = {
        mark
        for column in columns
        if column.in_use and 2 * column.reading.numbers.sum() > len(grid)
        for mark in ".,"
        if column.reading.needs(mark).any()
    }
    for column in columns if not marks and not options["decimal"] else ():
        if roles.plays(column.title, WHOLE) and (mark := _whole_mark(column.reading, usual)):
            marks.add(mark)
            cell = column.first(column.reading.unclear)
            notes.append(column.note(f"holds counts, so {cell} is read as a whole number."))
    values, percent = {}, set()
    for column in columns:
        try:
            typed_values = _values(column, options["decimal"] or _mark(column, marks, usual), roles)
        except InputError:
            if column.in_use:
                raise
            continue
        if column.reading.is_numeric:
            values[column.title] = _narrowed(typed_values)
            notes += _notes(column, typed_values, options["missing"]) if column.in_use else []
        elif column.in_use and (
            np.mean(column.reading.fits(".") | column.reading.numbers) > 0.5
            or roles.plays(column.title, roles.named)
        ):
            values[column.title] = _around_words(column, typed_values)
        if column.reading.has(Form.PERCENT | Form.SHOWN_AS_PERCENT).any():
            percent.add(column.title)
    return Typed(values, frozenset(percent), notes)


def _columns(
    grid: Grid, titles: list[str], name: str, roles: Roles, missing: list[str]
) -> Iterator[Column]:
    size = len(grid)
    for part in blocks(len(titles), size, 1 << 20):
        text = grid.text.slice(part.start * size, (part.stop - part.start) * size)
        reading = numbers.read(text, grid.forms[part].ravel(), missing)
        for offset, title in enumerate(titles[part]):
            span = slice(offset * size, (offset + 1) * size)
            if (cells := reading[span]).numbers.any() or cells.is_numeric:
                in_use, is_first = roles.in_use(title), part.start + offset == 0
                yield Column(name, title, text[span], grid.lines, cells, in_use, is_first)


def _may_be(column: Column, roles: Roles) -> bool:
    """Whether a column holds numbers rather than codes, such as 007 or a telephone number."""
    import pyarrow.compute as pc

    if roles.is_slope(column.title) or roles.plays(column.title, roles.named):
        return True
    if column.reading.has(Form.FLAG)[column.reading.numbers].all() and column.reading.numbers.any():
        return False  # as the classes 5 b and 5 c
    codes = column.reading.has(Form.CODE)
    if codes.any():  # a typed number is one however long, unless it is only carried along
        padded = pc.any(pc.starts_with(column.text.filter(codes), "0")).as_py()
        return column.in_use and not padded and column.reading.has(Form.TYPED)[codes].all().item()
    odd = r"NA|[0-9]+[eE][0-9]+"  # among whole numbers in the first column, these are labels
    return not (
        column.is_first
        and pc.any(pc.match_substring_regex(column.text, f"^({odd})$")).as_py()
        and pc.all(pc.match_substring_regex(column.text, f"^([0-9]*|{odd})$")).as_py()
    )


def _whole_mark(reading: Reading, usual: str) -> str | None:
    """The mark with which a column of counts is whole, if just one is."""
    whole = [m for m, values in reading.values.items() if not np.any(np.nan_to_num(values) % 1)]
    if not reading.unclear.any():
        return None
    if len(whole) == 2 and not (reading.unclear | ~reading.numbers).all():  # 988 and 1,000
        whole = [max(whole, key=lambda mark: np.nansum(reading.values[mark]))]
    # A file with commas between its cells keeps the point for decimals.
    return whole[0] if len(whole) == 1 and (whole[0] == "." or usual != ".") else None


def _mark(column: Column, in_file: set[str], usual: str) -> str:
    """The column's own cells decide, then the other columns in use, then the file's format."""
    reading = column.reading
    needed = [mark for mark in ".," if reading.needs(mark).any()]
    if needed or not (unclear := reading.unclear).any():
        return max(needed or ["."], key=lambda mark: reading.needs(mark).sum())
    with_point = np.all(np.abs(reading.values["."]) < np.abs(reading.values[","]), where=unclear)
    if len(in_file) == 1 and not (usual == "." and with_point and "," in in_file):
        return min(in_file)
    every = (unclear | ~reading.numbers).all()
    if with_point and "," not in in_file and (usual == "." or (usual == "?" and every)):
        return "."
    raise column.error(
        unclear,
        "may have a decimal mark or a thousands separator. "
        "Give the decimal mark, a point or a comma, in `decimal=`.",
    )


def _values(column: Column, mark: str, roles: Roles) -> Array:
    reading = column.reading
    values = reading.values[mark]
    if reading.is_numeric and not reading.fits(mark).all():
        raise column.error(
            ~reading.fits(mark),
            f"is no number with the decimal mark {mark!r}. Correct it, or change `decimal=`.",
        )
    if (percent := reading.has(Form.PERCENT)).any():
        bare = ~percent & np.isfinite(values) & ~reading.has(Form.SHOWN_AS_PERCENT)
        # Among 1.2% and 0.8%, a bare 0.9 is no share either.
        if (bare := bare & (np.abs(values) > min(1, 10 * np.abs(values[percent]).max()))).any():
            raise column.error(
                bare,
                "has no percent sign, but others in its column do. "
                "Give it one, or write them all as shares.",
            )
    if (brackets := reading.has(Form.BRACKETS)).any():
        if roles.plays(column.title, ERRORS):
            return np.where(brackets, -values, values)
        if not np.any(values[~brackets] >= 0) or np.any(values[~brackets] < 0):
            raise column.error(
                brackets,
                "is in brackets, which here may or may not mean a minus. Take them out, and write "
                "a minus where there is one.",
            )
    return values


def _notes(column: Column, values: Array, missing: list[str]) -> list[str]:
    reading, notes = column.reading, []
    if not reading.forms.any():
        return []
    if reading.has(Form.PERCENT).any():
        notes.append("is in percent, and is read as shares: 5% is 0.05.")
    if (marked := reading.has(Form.FOOTNOTE)).any():
        notes.append(f"has footnote signs, as in {column.first(marked)}, which are passed over.")
    if (flagged := reading.has(Form.FLAG)).any():
        notes.append(f"has flags, as in {column.first(flagged)}, which are passed over.")
    if (minus := reading.has(Form.BRACKETS) & (values < 0)).any():
        notes.append(f"has numbers in brackets, as {column.first(minus)}, read as negative.")
    if missing:
        words = column.text.filter(reading.has(Form.MISSING)).unique().to_pylist()
        if bounds := [repr(word) for word in words if re.match(CENSORED, word)]:
            notes.append(
                f"has {listing(bounds, 3)}, taken as missing. Those values are censored, not "
                "missing: without them the prior leans towards the other units."
            )
    return [column.note(text) for text in notes]


def _narrowed(values: Array) -> Any:
    whole = np.all((values == np.floor(values)) & (np.abs(values) < 2**53))
    return values.astype(np.int64) if whole else values


def _around_words(column: Column, values: Array) -> Any:
    """The numbers in a plain form, so that a later error names a cell that is truly no number."""
    text = np.array(column.text.to_pylist(), object)
    rewritten = ~np.isnan(values) & (values != pd.to_numeric(text, errors="coerce"))
    text[rewritten] = [sources.as_text(value) for value in values[rewritten].tolist()]
    # The usual words stay, in case the column holds categories such as "none".
    usual = np.array([cell.lower() in MISSING and bool(cell) for cell in text], bool)
    text[column.reading.has(Form.MISSING) & ~usual] = None
    return pd.array(text, sources.TEXT)
