"""Results as strict JSON, CSV, xlsx and Parquet."""

import io
import json
import math
import re
from collections.abc import Iterator, Mapping
from typing import Any, BinaryIO

import numpy as np
import pandas as pd

from ebayes.core.result import Fit
from ebayes.data import limits
from ebayes.evaluation.comparison import Comparison

_FORMULA = re.compile(r"(\s*[=+\-@]|[\t\r])")
_SIGNED = re.compile(r"[+-]([0-9.,]+([eE][+-]?[0-9]+)?%?)?")
_LARGE = 20_000  # rows, from which Arrow writes CSV
_SHEET_ROWS = 1_048_575


def fit_content(fit: Fit, units: pd.DataFrame | None = None) -> dict[str, Any]:
    names = ("method", "prior", "log_marginal", "boundary", "converged", "warnings", "diagnostics")
    content = {name: getattr(fit, name) for name in names}
    content["units"] = fit.to_frame() if units is None else units
    return content | ({"effects": fit.effects} if fit.effects else {})


def comparison_content(comparison: Comparison) -> dict[str, Any]:
    fits = {name: fit_content(fit) for name, fit in comparison.fits.items()}
    names = ("agreement", "risk", "verdict", "warnings", "shape", "checks")
    content = {"fits": fits} | {name: getattr(comparison, name) for name in names}
    return content | {"quantities": comparison.quantities.reset_index()}


def as_json(content: Mapping[str, Any]) -> str:
    return json.dumps(_plain(content), indent=1, allow_nan=False, default=str) + "\n"


def _plain(value: Any) -> Any:
    """JSON has no infinity and no NaN: they become "inf" and null."""
    if value is pd.NA or value is pd.NaT:
        return None
    if isinstance(value, float):
        return value if math.isfinite(value) else None if math.isnan(value) else str(float(value))
    if isinstance(value, pd.DataFrame):
        columns = [_plain(value[name].tolist()) for name in value.columns]
        return [dict(zip(value.columns, row, strict=True)) for row in zip(*columns, strict=True)]
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return _plain(value.tolist()) if isinstance(value, np.generic | np.ndarray) else value


def write(frame: pd.DataFrame, kind: str, stream: BinaryIO) -> None:
    """A table as CSV, xlsx or Parquet, at full precision."""
    {"csv": _csv, "xlsx": _workbook, "parquet": _parquet}[kind](frame, stream)


def write_parts(frames: Iterator[pd.DataFrame], kind: str, stream: BinaryIO) -> None:
    """One CSV or Parquet table, from parts that need not fit in memory together."""
    if kind == "csv":
        for number, frame in enumerate(frames):
            _csv(frame, stream, header=number == 0)
        return
    from pyarrow import Table
    from pyarrow.parquet import ParquetWriter

    first = Table.from_pandas(next(frames), preserve_index=False)
    with ParquetWriter(stream, first.schema) as writer:
        writer.write_table(first)
        for frame in frames:
            writer.write_table(Table.from_pandas(frame, first.schema, preserve_index=False))


def _csv(frame: pd.DataFrame, stream: BinaryIO, header: bool = True) -> None:
    """Text that a spreadsheet would run gains a leading apostrophe."""
    text = {name: _inert(column) for name, column in frame.items() if column.dtype.kind == "O"}
    frame = pd.DataFrame(dict(frame.items()) | text, copy=False)
    frame.columns = pd.Index(_inert(pd.Series(frame.columns)))
    if len(frame) < _LARGE:
        stream.write(
            frame.to_csv(
                index=False, header=header, lineterminator="\r\n" if _has_return(text) else "\n"
            ).encode()
        )
        return
    import pyarrow as pa
    from pyarrow import csv

    stream.write(frame[:0].to_csv(index=False, header=header, lineterminator="\n").encode())
    frame = frame.astype(dict.fromkeys(frame.select_dtypes("bool"), str))
    quoted = any(column.str.contains('[",\r\n]').any() for column in text.values())
    options = csv.WriteOptions(include_header=False, quoting_style="needed" if quoted else "none")
    csv.write_csv(pa.Table.from_pandas(frame, preserve_index=False), stream, options)


def _has_return(text: Mapping[Any, "pd.Series[str]"]) -> bool:
    """Python's writer quotes a carriage return only if lines end in one."""
    return any("\r" in "".join(column.tolist()) for column in text.values())


def _inert(column: "pd.Series[Any]") -> "pd.Series[str]":
    if len(column) < 1000:  # pandas's own steps would cost more, in a table of many columns
        cells = ("" if pd.isna(cell) is True else str(cell) for cell in column.tolist())
        cells = ("'" * bool(_FORMULA.match(c) and not _SIGNED.fullmatch(c)) + c for c in cells)
        return pd.Series(list(cells), column.index, object)
    text = column.astype(object).where(column.notna(), "").astype(str)
    risky = text.str.match(_FORMULA.pattern) & ~text.str.fullmatch(_SIGNED.pattern)
    return text.mask(risky, "'" + text) if risky.any() else text


def check_sheet(rows: int) -> None:
    limits.check("", rows, _SHEET_ROWS, "rows of a sheet", "Write CSV or Parquet instead.")


def _workbook(frame: pd.DataFrame, stream: BinaryIO) -> None:
    from openpyxl import Workbook
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

    check_sheet(len(frame))
    book = Workbook(write_only=True)
    sheet = book.create_sheet("ebayes")
    sheet.freeze_panes = "B2"

    def cell(value: Any) -> Any:
        if value is None or isinstance(value, bool | int):
            return value
        if isinstance(value, float):  # openpyxl would round it to 16 digits
            written = WriteOnlyCell(sheet, repr(value))
            written.data_type = "n"
            return written
        written = WriteOnlyCell(
            sheet, ILLEGAL_CHARACTERS_RE.sub(lambda c: repr(c[0])[1:-1], str(value))
        )
        written.data_type = "s"  # never a formula
        return written

    sheet.append([cell(name) for name in frame.columns])
    for row in zip(*(_plain(frame[name].tolist()) for name in frame), strict=True):
        sheet.append([cell(value) for value in row])
    book.save(packed := io.BytesIO())  # an archive that fails halfway cannot be closed
    stream.write(packed.getvalue())


def _parquet(frame: pd.DataFrame, stream: BinaryIO) -> None:
    frame = frame.copy(deep=False)
    frame.attrs = {}
    frame.to_parquet(stream, index=False)
