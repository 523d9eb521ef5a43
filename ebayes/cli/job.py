"""What every command does: read a study, then hand over a result, its warnings and a status."""

import os
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pandas as pd
import typer

from ebayes.cli.options import with_flags
from ebayes.core import display
from ebayes.core.files import check_writable, not_written, replacing
from ebayes.core.model import Model
from ebayes.core.progress import paused, waiting
from ebayes.core.quiet import reporting_convergence
from ebayes.core.result import Fit
from ebayes.core.tables import Scores
from ebayes.core.unit_tables import as_table
from ebayes.data.errors import InputError, check_choice
from ebayes.data.rows import Rows
from ebayes.io import output
from ebayes.io.building import other_columns
from ebayes.io.studies import Study, open_study
from ebayes.io.tables import Table
from ebayes.report import style

BAD_INPUT, NOT_CONVERGED = 2, 3
_FORMATS = ("table", "csv", "json", "xlsx", "parquet")


@dataclass(frozen=True)
class Job:
    study: Study
    given: Mapping[str, Any]
    format: str
    path: Path | None

    def options(self, *names: str) -> dict[str, Any]:
        """Those of these flags that were used, or that the model file sets."""
        known = {**self.study.fit, **self.study.sample, **self.given}
        return {name: known[name] for name in names if name in known}

    def deliver_table(self, key: str, frame: pd.DataFrame, fit: Fit | None = None) -> None:
        """A table with the summary and the warnings in its `attrs`, and those of its fit."""
        by_unit = key == "units" and "estimate" in frame
        frame = frame if fit is None or not by_unit else self.with_kept(frame, fit.model)
        notes = (*(fit.warnings if fit else ()), *frame.attrs.get("warnings", ()))
        top = [display.paragraph(frame.attrs["summary"])] if "summary" in frame.attrs else []
        content: dict[Any, Any] = {**frame.attrs, "warnings": notes, key: frame}
        self.deliver(frame, lambda: content, top, notes, fit is None or fit.converged)

    def deliver_scores(self, scores: Scores, instead: pd.DataFrame | None) -> None:
        """The table of methods, or another one instead. JSON holds them all."""
        frame = scores.methods if instead is None else instead
        self.deliver(
            frame, lambda: vars(scores), [display.paragraph(scores.summary)], scores.warnings
        )

    def with_kept(
        self, frame: pd.DataFrame, model: Model, rows: Rows | None = None
    ) -> pd.DataFrame:
        """A table of units, with any rows left out of the fit, and any columns asked for."""
        if "of" in self.given:
            if self.given.get("keep"):
                raise InputError("`keep=` carries the columns of rows. Leave it out, or `of=`.")
            return frame
        attrs, rows = frame.attrs, model.rows if rows is None else rows
        for whole, _ in self.study.with_incomplete:
            fitted = whole.rows.frame.index.isin(rows.frame.index)
            raw, rows = as_table(whole, {}), whole.rows
            raw = raw.rename(columns={"observed": "raw"}) if "raw" in frame else raw
            frame = frame.astype({k: object for k in frame if frame[k].dtype.kind in "bi"})
            frame = frame.set_axis(np.flatnonzero(fitted)).reindex(raw.index)
            frame = frame.assign(**{str(k): raw[k] for k in raw if k in frame}, left_out=~fitted)
        if self.given.get("keep"):
            table_rows = model.rows.frame[~model.rows.frame.index.duplicated()]
            table = self.study.read[0] if self.study.read else Table(table_rows, table_rows)
            as_text = self.format in ("csv", "table")
            frame = frame.join(other_columns(model, rows, table, frame.columns, as_text))
        frame.attrs = attrs
        return frame

    @property
    def on_terminal(self) -> bool:
        """Whether a person is about to read the table as it is printed."""
        return self.format == "table" and self.path is None and sys.stdout.isatty()

    @contextmanager
    def stream(self) -> Iterator[BinaryIO]:
        if self.path is None:
            try:
                # A pipe, too, may end on the terminal.
                with paused():
                    yield sys.stdout.buffer
                    sys.stdout.buffer.flush()
            except OSError as error:
                if isinstance(error, BrokenPipeError):
                    raise
                os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # drops the rest
                raise not_written("standard output", error) from None
        else:
            with replacing(self.path) as draft, draft.open("wb") as stream:
                yield stream

    def plot(self, draw: Callable[[], Any]) -> None:
        if "plot" in self.given:
            style.save(draw, self.given["plot"])

    def deliver(
        self,
        frame: pd.DataFrame,
        content: Callable[[], Mapping[str, Any]],
        top: Iterable[str] = (),
        notes: Iterable[str] = (),
        converged: bool = True,
        on_data_scale: tuple[str, ...] = (),
        most: int | None = None,
    ) -> None:
        """`top` stands above the table or its first `most` rows, and `content` makes the JSON."""
        with self.stream() as stream:
            if self.format == "json":
                stream.write(output.as_json(content()).encode())
            elif self.format != "table":
                output.write(frame, self.format, stream)
            else:
                text = "\n\n".join(
                    [*top, display.table_text(frame, most, on_data_scale, "p" not in frame)]
                )
                is_cut = most is not None and len(frame) > most
                text += "; a pipe or --output gets every row.\n" if is_cut else "\n"
                encoding = "utf-8" if self.path else sys.stdout.encoding
                stream.write(text.encode(encoding, "backslashreplace"))
        self.finish(notes, converged)

    def finish(self, notes: Iterable[str], converged: bool) -> None:
        left_out = [note for _, note in self.study.with_incomplete]
        notes = [*(note for table in self.study.read for note in table.notes), *left_out, *notes]
        for note in notes:
            say(f"Warning: {with_flags(note)}")
        if not converged:
            say("Error: the fit did not converge. Do not rely on this result.")
            raise typer.Exit(NOT_CONVERGED)


@contextmanager
def job(file: str, given: Mapping[str, Any], inputs: Iterable[Path] = ()) -> Iterator[Job]:
    """Bad input anywhere inside ends the command with one message."""
    offered = set(given)
    given, from_file = {k: v for k, v in given.items() if v is not None}, {}
    try:
        if "missing" in given:
            words = [word for text in given["missing"] for word in (text, *text.split(","))]
            given["missing"] = [word for word in words if word]
        study = open_study(file)
        from_file = {
            k: v
            for k, v in {**study.data, **study.model, **study.fit, **study.sample}.items()
            if k not in given
        }
        study, path = study.overridden(given), given.get("output")
        outputs = [given[name] for name in ("output", "report", "plot", "save") if name in given]
        _check_outputs(outputs, [*study.inputs(), *inputs])
        kind = _format(given.get("format"), path)
        if kind == "xlsx" and "keep" in offered:  # such a command writes a row for each unit
            study = replace(study, to_sheet=True)
        if "plot" in given:
            style.picture_kind(given["plot"])
        scheduler = given.get("scheduler")
        with waiting("Working"), reporting_convergence(), _client(scheduler) as client:
            given |= {} if client is None else {"client": client}
            yield Job(study, given, kind, path)
    except InputError as error:
        say(f"Error: {with_flags(str(error), from_file)}")
        raise typer.Exit(BAD_INPUT) from None
    except MemoryError:
        say("Error: this needs more memory than the machine has. Fit fewer units at a time.")
        raise typer.Exit(BAD_INPUT) from None


@contextmanager
def _client(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client

        client: Any = Client(address, timeout=10)
    except ImportError:
        raise InputError("`scheduler=` needs Dask. Install ebayes with the extra dask.") from None
    except (OSError, ValueError):
        raise InputError(f"No Dask scheduler answers at {address}. Check the address.") from None
    with client:
        yield client


def say(text: str) -> None:
    wrapped = display.paragraph(text, "  ") if sys.stderr.isatty() else display.printable(text)
    with paused():
        print(wrapped, file=sys.stderr)


def _format(chosen: str | None, path: Path | None) -> str:
    ending = "" if path is None else path.suffix.lower().lstrip(".")
    if chosen is None and ending not in (*_FORMATS, "txt", ""):
        raise InputError(
            f"{path}: end the name in .csv, .xlsx, .parquet, .json or .txt, or give `format=`."
        )
    if chosen in ("xlsx", "parquet") and path is None and sys.stdout.isatty():
        raise InputError(f"{chosen} is not text. Give a file to write it to, with `output=`.")
    return check_choice("format", chosen or (ending if ending in _FORMATS else "table"), _FORMATS)


def _is_same(source: Path, path: Path) -> bool:
    try:
        status = os.fstat(sys.stdin.fileno()) if str(source) == "-" else source.stat()
    except (OSError, ValueError):
        return False
    return os.path.samestat(status, path.stat())


def _check_outputs(paths: list[Path], inputs: list[Path]) -> None:
    for path in paths:
        check_writable(path)
        if path.is_file() and any(_is_same(source, path) for source in inputs):
            raise InputError(f"{path} is also an input, and would be lost. Write to another file.")
    if len({path.resolve() for path in paths}) < len(paths):
        raise InputError("One file is named for two outputs. Give each its own.")
