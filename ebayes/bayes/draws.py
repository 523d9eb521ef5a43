"""ArviZ 0's container, for draws that come with their log-likelihood."""

from collections.abc import Mapping
from typing import Any

from arviz import InferenceData


class Draws(InferenceData):  # type: ignore[misc]
    """`pm.compute_log_likelihood` replaces that group, as under ArviZ 1, and is not refused."""

    def add_groups(self, group_dict: Mapping[str, Any] | None = None, **options: Any) -> None:
        if "log_likelihood" in {**(group_dict or {}), **options} and "log_likelihood" in self:
            delattr(self, "log_likelihood")
        super().add_groups(group_dict, **options)
