"""What a command will do with a table's columns, which is evidence of how to read them."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from ebayes.data.expressions import folded

WHOLE = ("successes", "trials", "count", "n")
ADDITIVE = ("successes", "trials", "count", "exposure")
ERRORS = ("se", "sd", "var")


@dataclass(frozen=True)
class Roles:
    text: str | None = None
    """In which the columns that hold numbers are named. None means that any may."""
    named: Mapping[str, Any] = field(default_factory=dict)
    """The keys of a model, such as `trials`, with the column or columns of each."""
    formulas: str = ""
    labels: tuple[str, ...] = ()

    def in_use(self, column: str) -> bool:
        if self.text is None:
            return not self._is_label(column)
        return is_named_in(self.text, column)

    def names(self, column: str) -> bool:
        return self.in_use(column) or self._is_label(column)

    def _is_label(self, column: str) -> bool:
        return any(folded(column) == folded(label) for label in self.labels)

    def is_slope(self, column: str) -> bool:
        """Whether a formula names it, other than as categories."""
        return is_named_in(re.sub(r"\b(C|factor)\([^()]*\)", "", self.formulas), column)

    def plays(self, column: str, keys: Iterable[str]) -> bool:
        values = (self.named.get(key) for key in keys)
        names = (name for v in values for name in (v if isinstance(v, list) else [v]))
        return any(isinstance(name, str) and folded(name) == folded(column) for name in names)


def is_named_in(text: str, column: str) -> bool:
    """Whatever its case, spaces and underscores."""
    if not text or (folded_name := folded(column)) not in folded(text):
        return False
    pattern = r"[\s_]*".join(map(re.escape, folded_name))
    return bool(re.search(rf"(?<!\w){pattern}(?!\w)", text, re.IGNORECASE))
