"""What a likelihood learns of the errors once, from all its rows, and applies to any others."""

from collections.abc import Mapping
from typing import Any

from ebayes.data.rows import Rows


class Correction:
    """This one changes nothing."""

    def learn(self, rows: Rows, options: Mapping[str, Any]) -> Mapping[str, Any]:
        """The options, with whatever they leave to be estimated."""
        return options

    def apply(self, rows: Rows, options: Mapping[str, Any]) -> Rows:
        """Rows as they were given, changed by what has been learnt."""
        return rows
