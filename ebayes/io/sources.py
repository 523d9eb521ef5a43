"""Any supported file as a grid of text, with the file's own row numbers as its index."""

import datetime
import io
import json
import sys
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ebayes.core import limits
from ebayes.core.errors import InputError, check_choice, listing
from ebayes.io.delimited import as_grid

_SPLIT = "Split it, or save it as a folder of Parquet files."


def source_name(path: Path) -> str:
    return "standard input" if str(path) == "-" else str(path)


def read_bytes(path: Path) -> bytes:
    """The name - is standard input."""
    name = source_name(path)
    if path.is_dir():
        raise InputError(f"{name} is a folder, which only the command fit reads. Give one file.")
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


def as_text(value: Any) -> str:
    """A typed value, written so that it reads back as itself."""
    if value is None or value is pd.NA or value is pd.NaT:
        return ""
    if isinstance(value, float):
        return "" if np.isnan(value) else repr(value).removesuffix(".0")
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return str(value)


def workbook(raw: bytes, name: str, sheet: str | int | None) -> pd.DataFrame:
    import openpyxl

    try:
        size = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(raw)).infolist())
        limits.check(name, size, limits.FILE_BYTES, "bytes once unpacked", "Save it as CSV.")
        book, formulas = (
            openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=values)
            for values in (True, False)
        )
        title = _sheet(book, name, sheet)
        rows = []
        for own in (book, formulas):
            own[title].reset_dimensions()  # many programs write them wrongly
        for number, pair in enumerate(zip(book[title], formulas[title], strict=True), 1):
            rows.append([_cell(*both, f"{name}, row {number}") for both in zip(*pair, strict=True)])
            while rows[-1] and not rows[-1][-1]:
                rows[-1].pop()
            limits.check(name, len(rows[-1]), limits.COLUMNS, "columns", "Delete some.")
    except InputError:
        raise
    except Exception:  # a damaged workbook can fail anywhere in the zip and XML readers
        raise InputError(
            f"{name} is not a workbook that can be read. Save it as xlsx or CSV."
        ) from None
    return as_grid(rows, range(1, len(rows) + 1), name).fillna("")


def _sheet(book: Any, name: str, sheet: str | int | None) -> str:
    titles = [own.title for own in book.worksheets]
    if sheet is not None:
        by_number = (
            str(sheet) not in titles and str(sheet).isdigit() and 0 < int(sheet) <= len(titles)
        )
        return str(
            titles[int(sheet) - 1] if by_number else check_choice("sheet", sheet, titles, name)
        )
    filled = [t for t in titles if any(c is not None for row in book[t].values for c in row)]
    if len(filled) > 1:
        raise InputError(f"{name} has the sheets {listing(filled)}. Choose one with `sheet=`.")
    return str((filled or titles)[0])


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
    except (pa.ArrowException, OSError):
        raise InputError(f"{name} is a damaged Parquet file. Write it again.") from None
    frame = frame.reset_index(drop=not any(frame.index.names))
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1)).rename(columns=str)


def records(text: str, name: str) -> pd.DataFrame:
    """A list of objects, one object a line, or an object with one such list, as we write."""

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(found := dict(pairs)) < len(pairs):
            raise InputError(f"{name}: a record has the same key twice. Rename one of them.")
        return found

    decoder = json.JSONDecoder(object_pairs_hook=unique, parse_float=str, parse_int=str)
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
    return pd.DataFrame(rows, range(1, len(rows) + 1), keys, dtype=object)
