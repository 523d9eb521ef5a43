"""A file's cells as trimmed text, before anything is known of the table in them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ebayes.data import limits
from ebayes.numerics.arrays import Mask, Positions


@dataclass(frozen=True)
class Grid:
    """One Arrow array holds all cells, column after column, so wide tables cost no more."""

    text: Any
    lines: Positions
    """The file's own number for each row."""
    lengths: Positions
    """How many cells each row was written with."""
    forms: Any
    """Columns × rows: what the file itself says of each cell, as `numbers.Form`."""

    @classmethod
    def of_rows(
        cls, rows: list[list[str]], lines: Sequence[int], name: str, forms: Any = None
    ) -> "Grid":
        lengths = np.array([*map(len, rows)], np.intp)
        width = int(lengths.max(initial=0))
        cure = "Check its longest row."
        limits.check(name, len(rows) * width, limits.FILE_BYTES // 4, "cells", cure)
        cell_kinds = np.zeros((width, len(rows)), np.uint8)
        for number, row in enumerate(forms or ()):
            cell_kinds[: len(row), number] = row
        for row in rows:
            row += [""] * (width - len(row))
        grid = cls.of_columns([[cell for column in zip(*rows, strict=True) for cell in column]], 0)
        return cls(grid.text, np.array(lines, np.intp), lengths, cell_kinds)

    @classmethod
    def of_columns(cls, columns: list[Any], height: int) -> "Grid":
        """From Arrow arrays or lists of text."""
        import pyarrow as pa
        import pyarrow.compute as pc

        kind = pa.large_string()
        parts = [
            pa.array([cell.encode(errors="replace") for cell in column], kind)
            if isinstance(column, list)
            else column.cast(kind)
            for column in columns
        ]
        chunks = [chunk for part in parts for chunk in getattr(part, "chunks", [part])]
        text = pc.utf8_trim_whitespace(pa.chunked_array(chunks, kind).combine_chunks())
        lengths, forms = np.full(height, len(columns)), np.zeros((len(columns), height), np.uint8)
        return cls(text, np.arange(1, height + 1), lengths, forms)

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def width(self) -> int:
        return len(self.forms)

    @cached_property
    def filled(self) -> Mask:
        """Rows × columns."""
        import pyarrow.compute as pc

        return np.asarray(pc.not_equal(self.text, "")).reshape(self.forms.shape).T

    def row(self, position: int) -> list[str]:
        return list(self.text.take(position + len(self) * np.arange(self.width)).to_pylist())

    def column(self, position: int) -> Any:
        return self.text.slice(position * len(self), len(self))

    def take(self, rows: Positions, columns: Positions | None = None) -> "Grid":
        columns = np.arange(self.width) if columns is None else columns
        if len(rows) == len(self) and len(columns) == self.width:
            return self
        text = self.text.take((columns[:, None] * len(self) + rows).ravel())
        forms = self.forms[np.ix_(columns, rows)]
        return replace(
            self, text=text, lines=self.lines[rows], lengths=self.lengths[rows], forms=forms
        )
