"""What the plots have in common."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ebayes.core.arrays import Array, Positions
from ebayes.core.display import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, VERMILION, GREEN, ORANGE, PURPLE = "#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7"
GREY, PALE = "#666666", "#E3E3E3"


def axes(ax: "Axes | None", size: tuple[float, float] = (6.4, 4.0)) -> "Axes":
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def legend(ax: "Axes") -> None:
    """Above the plot, where it hides nothing."""
    ax.legend(
        frameon=False,
        fontsize="small",
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=4,
        borderaxespad=0.3,
        columnspacing=1.2,
    )


def literal(value: Any, most: int = 28) -> str:
    """Users' text, cut short, and safe from being read as mathematics."""
    text = printable(value)
    return (text if len(text) <= most else text[: most - 1] + "…").replace("$", r"\$")


def spaced(values: Array, most: int) -> Positions:
    """Positions in order of value; past `most`, evenly spaced ones that include both ends."""
    order = np.argsort(values, kind="stable")[: np.count_nonzero(~np.isnan(values))]
    return order[np.linspace(0, len(order) - 1, min(most, len(order))).round().astype(np.intp)]


def shown(count: int, total: int) -> str:
    return "" if count == total else f" ({count} of {total:,} units, evenly spaced)"
