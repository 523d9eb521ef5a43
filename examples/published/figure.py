"""A figure that a paper prints, beside ours."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from typer.testing import CliRunner

from ebayes.cli.commands import app

PRINTED = json.loads(Path(__file__).with_name("printed.json").read_text(encoding="utf-8"))


@dataclass(frozen=True)
class Figure:
    name: str
    printed: float | list[float]
    ours: float | np.ndarray
    tolerance: float | np.ndarray

    @property
    def gaps(self) -> np.ndarray:
        return np.abs(np.atleast_1d(self.ours) - self.printed)

    @property
    def agrees(self) -> bool:
        return np.size(self.ours) == np.size(self.printed) and all(self.gaps <= self.tolerance)


def run(command: str) -> dict:
    """The JSON output of an ebayes command, with its table as a DataFrame."""
    result = CliRunner().invoke(app, f"{command} --format json", catch_exceptions=False)
    if result.exit_code:
        raise RuntimeError(result.stderr)
    content = json.loads(result.stdout)
    tables = content.keys() & {"units", "curves"}
    return content | {name: pd.DataFrame(content[name]) for name in tables}
