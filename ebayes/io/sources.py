"""Any supported file as a grid of text, with the file's own row numbers as its index."""

import bz2
import datetime
import gzip
import io
import json
import lzma
import re
import sys
import zipfile
import zlib
from dataclasses import replace
from decimal import Decimal
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ebayes.data import limits
from ebayes.data.errors import InputError, check_choice, listing
from ebayes.io.grid import Grid
from ebayes.io.numbers import Form, is_number

TEXT: Any = pd.Series(["text"]).dtype
"""The type that the installed pandas gives to text."""
_PACKINGS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY&SY|\x17rE8P\x90)": bz2.open,  # the digit is its level
    rb"\xfd7zXZ": lzma.open,
}
_SPLIT = "Split it, or save it as a folder of Parquet files."


def source_name(path: Path) -> str:
    return "standard input" if str(path) == "-" else str(path)


def read_bytes(path: Path) -> bytes:
    """The name - is standard input."""
    name = source_name(path)
    if path.is_dir():
        raise InputError(
            f"{name} is a folder, which only the commands fit, rank and threshold read. "
            "Give one file."
        )
    try:
        if str(path) == "-":
            return _read_stream(sys.stdin.buffer, name)
        limits.check(name, path.stat().st_size, limits.FILE_BYTES, "bytes", _SPLIT)
        with path.open("rb") as stream:
            return stream.read() if path.is_file() else _read_stream(stream, name)
    except OSError as error:
        raise InputError(f"{name}: cannot read it ({error.strerror}). Check the path.") from None


def _read_stream(stream: Any, name: str) -> bytes:
    parts, size = [], 0
    while part := stream.read(1 << 22):
        parts.append(part)
        size += len(part)
        limits.check(name, size, limits.FILE_BYTES, "or more bytes", _SPLIT)
    return b"".join(parts)


def unpacked(raw: bytes, name: str, member: str | int | None) -> bytes:
    """What is in a gzip, bzip2, xz or zip file. Anything else, workbooks too, is left as it is."""
    opener = next((kind for mark, kind in _PACKINGS.items() if re.match(mark, raw)), None)
    try:
        if opener is not None:
            size = 0
            with opener(io.BytesIO(raw)) as stream:  # measured first, so as not to be held
                while part := stream.read(1 << 22):
                    size += len(part)
                    limits.check(name, size, limits.FILE_BYTES, "or more bytes unpacked", _SPLIT)
            return bytes(opener(io.BytesIO(raw)).read())
        if raw.startswith(b"PK\x03\x04") and zipfile.is_zipfile(io.BytesIO(raw)):
            return _from_archive(zipfile.ZipFile(io.BytesIO(raw)), name, member) or raw
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile):
        raise InputError(f"{name} is a damaged or protected archive. Unpack it first.") from None
    return raw


def _from_archive(archive: zipfile.ZipFile, name: str, member: str | int | None) -> bytes | None:
    files = [n for n in archive.namelist() if not re.search(r"/$|(^|/)(\.|__MACOSX)", n)]
    if {"[Content_Types].xml", "mimetype"} & set(files):
        return None
    tables = [
        n for n in files if re.search(r"(?i)\.(csv|tsv|xlsx|parquet|dta|jsonl?)$", n)
    ] or files
    if member is not None and len(files) > 1:
        tables = [check_choice("file", member, files, name)]
    if len(tables) != 1:
        raise InputError(f"{name} holds {listing(files) or 'nothing'}. Choose one with `sheet=`.")
    size = archive.getinfo(tables[0]).file_size
    limits.check(name, size, limits.FILE_BYTES, "bytes once unpacked", _SPLIT)
    return archive.read(tables[0]) or b"\n"


def _form(value: Any) -> int:
    number = isinstance(value, int | float | Decimal | _Number) and not isinstance(value, bool)
    return Form.TYPED * number


class _Number(str):
    """A JSON number, with its digits as they were written."""


def as_text(value: Any) -> str:
    """A typed value, written so that it reads back as itself."""
    if value is None or value is pd.NA or value is pd.NaT:
        return ""
    if isinstance(value, float):
        return "" if np.isnan(value) else repr(value).removesuffix(".0")
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return str(value)


def workbook(raw: bytes, name: str, sheet: str | int | None) -> tuple[Grid, list[str]]:
    import openpyxl

    try:
        size = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(raw)).infolist())
        limits.check(name, size, limits.FILE_BYTES, "bytes once unpacked", "Save it as CSV.")
        book, formulas = (
            openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=values)
            for values in (True, False)
        )
        for worksheet in (*book.worksheets, *formulas.worksheets):
            worksheet.reset_dimensions()  # many programs write them wrongly
        (title, others), rows, forms = _sheet(book, name, sheet), [], []
        for number, pair in enumerate(zip(book[title], formulas[title], strict=True), 1):
            rows.append([_cell(*both, f"{name}, row {number}") for both in zip(*pair, strict=True)])
            while rows[-1] and not rows[-1][-1]:
                rows[-1].pop()
            limits.check(name, len(rows[-1]), limits.COLUMNS, "columns", "Delete some.")
            forms.append([_shown(cell) for cell in pair[0][: len(rows[-1])]])
    except InputError:
        raise
    except Exception:  # a damaged workbook can fail anywhere in the zip and XML readers
        raise InputError(
            f"{name} is not a workbook that can be read. Save it as xlsx or CSV."
        ) from None
    grid = Grid.of_rows(rows, range(1, len(rows) + 1), name, forms)
    note = f"{name}: read the sheet {title}, since there is no table in {listing(others)}."
    return replace(grid, lengths=np.full(len(grid), grid.width)), [note] * bool(others)


def _shown(cell: Any) -> int:
    if not (form := _form(cell.value)):
        return form
    # A sign that is quoted or escaped, as in 0.0"%", is only printed. Excel multiplies by no 100.
    active = re.sub(r'"[^"]*"|[\\_*].|\[[^\]]*\]', "", cell.number_format)
    return form | Form.SHOWN_AS_PERCENT * ("%" in active)


def _sheet(book: Any, name: str, sheet: str | int | None) -> tuple[str, list[str]]:
    """The sheet to read, and those that were passed over unasked."""
    titles = [worksheet.title for worksheet in book.worksheets]
    if sheet is not None:
        by_number = (
            str(sheet) not in titles and str(sheet).isdigit() and 0 < int(sheet) <= len(titles)
        )
        title = titles[int(sheet) - 1] if by_number else check_choice("sheet", sheet, titles, name)
        return str(title), []
    starts = {title: list(islice(book[title].values, 200)) for title in titles}
    filled = [t for t in titles if any(c is not None for row in starts[t] for c in row)]
    # A sheet without a row of two cells, one of them a number, only holds notes.
    tables = [t for t in filled if any(map(_holds_data, starts[t]))] or filled
    if len(tables) > 1:
        raise InputError(f"{name} has the sheets {listing(filled)}. Choose one with `sheet=`.")
    return str((tables or titles)[0]), [title for title in filled if title not in tables]


def _holds_data(row: tuple[Any, ...]) -> bool:
    cells = [as_text(cell) for cell in row if cell is not None]
    return len(cells) > 1 and any(map(is_number, cells))


def _cell(cell: Any, formula: Any, place: str) -> str:
    if cell.value is None and formula.data_type == "f" and cell.data_type != "str":
        raise InputError(
            f"{place}: a formula has no saved value. Open the workbook and save it again."
        )
    text = as_text(cell.value)
    if text.isdigit() and set(cell.number_format) == {"0"}:  # a label such as 007
        return text.zfill(len(cell.number_format))
    return text


def parquet(raw: bytes, name: str) -> pd.DataFrame:
    """With its own names and types."""
    import pyarrow as pa
    from pyarrow.parquet import ParquetFile

    try:
        file = ParquetFile(pa.BufferReader(raw))
        meta = file.metadata
        limits.check(name, meta.num_columns, limits.COLUMNS, "columns", "Delete some.")
        size = sum(meta.row_group(i).total_byte_size for i in range(meta.num_row_groups))
        size = max(size, 8 * meta.num_rows * meta.num_columns)
        limits.check(name, size, 2 * limits.FILE_BYTES, "bytes once unpacked", _SPLIT)
        frame: pd.DataFrame = file.read().to_pandas(integer_object_nulls=True)
    except InputError:
        raise
    except (pa.ArrowException, OSError, ValueError, KeyError, TypeError):
        raise InputError(f"{name} is a damaged Parquet file. Write it again.") from None
    names = list(frame.index.names)
    for position, level in enumerate(names):
        if level in frame:  # the index was kept as a column too
            is_copy = frame.index.get_level_values(position).equals(pd.Index(frame[level]))
            names[position] = None if is_copy else f"{level}_index"
    frame = frame.rename_axis(names)
    frame = frame.reset_index(drop=not any(frame.index.names))
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1)).rename(columns=str)


def untyped(frame: pd.DataFrame) -> tuple[Grid, list[str]]:
    """The columns of a typed file that hold text, or numbers that pandas has no type for."""
    titles = [title for title, dtype in frame.dtypes.items() if pd.api.types.is_string_dtype(dtype)]
    values = [frame[title].tolist() for title in titles]
    grid = Grid.of_columns([[*map(as_text, value)] for value in values], len(frame))
    for forms, item in zip(grid.forms, values, strict=True):
        forms[:] = _form(next((value for value in item if value is not None), None))
    return grid, list(map(str, titles))


def records(text: str, name: str) -> tuple[Grid, list[str]]:
    """A list of objects, one object a line, or an object with one such list, as we write."""

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(record := dict(pairs)) < len(pairs):
            raise InputError(f"{name}: a record has the same key twice. Rename one of them.")
        return record

    decoder = json.JSONDecoder(object_pairs_hook=unique, parse_float=_Number, parse_int=_Number)
    try:
        content, end = decoder.raw_decode(text := text.strip())
        if end < len(text):
            content = [decoder.decode(line) for line in text.split("\n") if line.strip()]
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"{name} is not valid JSON ({error}). Correct it there.") from None
    if isinstance(content, dict):
        lists = [
            v for v in content.values() if isinstance(v, list) and v and isinstance(v[0], dict)
        ]
        content = content.get("units", lists[0] if len(lists) == 1 else None)
    if not isinstance(content, list) or not all(isinstance(row, dict) for row in content):
        raise InputError(
            f'{name}: give a list of records, as in [{{"unit": "a", "estimate": 1.5}}].'
        )
    keys = list({key: None for row in content for key in row})
    limits.check(name, len(keys), limits.COLUMNS, "columns", "Use the same keys in every record.")
    rows = [[as_text(row.get(key)) for key in keys] for row in content]
    forms = [[_form(row.get(key)) for key in keys] for row in content]
    return Grid.of_rows(rows, range(1, len(rows) + 1), name, forms), keys
