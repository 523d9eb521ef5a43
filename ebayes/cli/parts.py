"""`fit`, `rank` and `threshold` for a folder of Parquet files, or for its saved fit."""

from dataclasses import replace
from typing import Any

import ebayes as eb
from ebayes.cli.job import Job
from ebayes.core import display
from ebayes.io import output
from ebayes.io.building import number_or_text


def fit(work: Job) -> None:
    result = _fitted(work, whole_table=True)
    if "save" in work.given:
        result.save(work.given["save"])
    _deliver(work, result, result.to_frame(), repr(replace(result, warnings=())))


def rank(work: Job, top: int, lowest: bool) -> None:
    result = _fitted(work, whole_table=False)
    work.deliver_table("units", eb.rank(result, top, lowest=lowest, **work.options("seed")), result)


def threshold(work: Job, text: str, side: str, false_alarms: float) -> None:
    result = _fitted(work, whole_table=True)
    value = number_or_text(text, result.head.model.rows.frame)
    table = eb.threshold(result, value, side=side, false_alarms=false_alarms)
    _deliver(work, result, table, display.paragraph(table.attrs["summary"]))


def _fitted(work: Job, whole_table: bool) -> Any:
    study = work.study
    if work.options("keep", "plot", "of") or (whole_table and work.format in ("json", "xlsx")):
        raise eb.InputError(
            "A folder's results are written in parts, as CSV or Parquet, and without `plot=`, "
            "`of=` or `keep=`. Change the output, or give one file."
        )
    for path in work.options("output", "save").values():
        if path.resolve().is_relative_to(study.source.resolve()):
            raise eb.InputError(f"{path} would become part of the input. Write it elsewhere.")
    return study.fitted(None if study.saved else study.in_parts(), **work.options("jobs", "client"))


def _deliver(work: Job, result: Any, table: Any, summary: str) -> None:
    with work.stream() as stream:
        if work.format == "table":
            stream.write(
                f"{summary}\nFor the units, give -o and a .csv or .parquet file.\n".encode()
            )
        else:
            output.write_parts(result.pieces.tables(table), work.format, stream)
    work.finish(result.warnings, result.converged)
