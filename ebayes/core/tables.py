"""Tables that say what they mean."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ebayes.core import display


def annotated(
    frame: pd.DataFrame, summary: str, warnings: Iterable[str] = (), **figures: Any
) -> pd.DataFrame:
    """`frame`, with a sentence, warnings and any figures about the whole in its `attrs`."""
    frame.attrs = dict({"summary": summary, "warnings": tuple(warnings), **figures}.items())
    return frame


@dataclass(frozen=True, repr=False, eq=False)
class Scores:
    """A result with a row for each method, and details in a table of the subclass's own."""

    methods: pd.DataFrame
    summary: str
    warnings: tuple[str, ...]

    def _lines(self) -> list[str]:
        return [self.summary, *(f"Warning: {text}" for text in self.warnings)]

    def __repr__(self) -> str:
        lines = map(display.paragraph, self._lines())
        return "\n\n".join([*lines, display.table_text(self.methods)])

    def _repr_html_(self) -> str:
        return display.notebook_html(self._lines(), self.methods)
