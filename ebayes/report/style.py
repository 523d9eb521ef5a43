"""What the plots have in common."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ebayes.core.display import printable
from ebayes.core.files import replacing
from ebayes.core.quiet import ignoring
from ebayes.data.errors import InputError, check_choice
from ebayes.data.rows import Rows
from ebayes.numerics.arrays import Array, Mask, Positions

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, VERMILION, GREEN, ORANGE, PURPLE = "#0072B2", "#D55E00", "#009E73", "#E69F00", "#CC79A7"
GREY, PALE = "#666666", "#E3E3E3"
LINES = [(BLUE, "-"), (ORANGE, "--"), (GREEN, "-."), (PURPLE, ":")]


def color(number: int) -> str:
    """One of a few, for a chain or a category."""
    return (BLUE, ORANGE, GREEN, PURPLE, VERMILION, "#56B4E9", "#000000", "#999933")[number % 8]


def by_category(rows: Rows, at: Positions) -> list[tuple[Mask, str, str | None]]:
    """Which of these rows each category has, with its colour and, if they are few, its name."""
    names = [None] if rows.categories is None else [literal(name, 16) for name in rows.categories]
    return [
        (at % rows.width == c, color(c), name if len(names) <= 8 else None)
        for c, name in enumerate(names)
    ]


def axes(ax: "Axes | None", size: tuple[float, float] = (6.4, 4.0)) -> "Axes":
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def value_axis(ax: "Axes", log: bool) -> None:
    if log:
        from matplotlib import ticker

        ax.set_xscale("log")
        ax.xaxis.set(major_locator=ticker.LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}")
        ax.xaxis.set_minor_formatter(ticker.NullFormatter())


def log_ticks(axis: Any, decades: float) -> None:
    from matplotlib import ticker

    if decades < 0.7:
        axis.set_major_locator(ticker.AutoLocator())
    else:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 3) if decades < 3.5 else (1,)))
    axis.set(major_formatter="{x:g}", minor_formatter=ticker.NullFormatter())


def legend(ax: "Axes") -> None:
    """Above the plot, where it hides nothing."""
    ax.legend(
        frameon=False,
        fontsize="small",
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=4 if sum(map(len, ax.get_legend_handles_labels()[1][:4])) < 56 else 2,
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


def infinite(raw: Array) -> str:
    """For an axis, a word on the raw values that cannot be drawn."""
    count = int(np.isinf(raw).sum())
    return f"; {count:,} infinite, not shown" if count else ""


def shown(count: int, total: int) -> str:
    return "" if count == total else f" ({count} of {total:,} units, evenly spaced)"


def name_rows(ax: "Axes", labels: Any) -> None:
    """One for each row from zero upwards; or as many as the axes have room for."""
    names, points = [literal(label) for label in labels], 72 * (ax.bbox.height / ax.figure.dpi)
    at = np.unique(
        np.linspace(0, len(names) - 1, min(len(names), int(points / 6.5))).round().astype(int)
    )
    ax.set_yticks(at, [names[i] for i in at], size=float(np.clip(0.9 * points / len(at), 6, 10)))
    ax.set_ylim(-1, len(names))


def name_points(ax: "Axes", x: Array, y: Array, labels: Any, wanted: Positions) -> None:
    """Those `wanted`, in turn, unless a name would cover an earlier one."""
    places = np.column_stack([x / np.ptp(ax.get_xlim()), y / np.ptp(ax.get_ylim())])
    named: list[int] = []
    for i in wanted:
        name = literal(labels[i], 16)
        if not np.all(
            np.abs(places[named] - places[i]) < (0.03 + 0.011 * len(name), 0.045), axis=1
        ).any():
            named.append(i)
            ax.annotate(name, (x[i], y[i]), (4, 3), textcoords="offset points", size=8)


def row_names(table: pd.DataFrame) -> list[str]:
    keys = table[[key for key in ("group", "unit", "category") if key in table]]
    return [literal(", ".join(map(str, row))) for row in keys.astype(object).to_numpy()]


def check_table(table: Any, column: str, maker: str) -> None:
    if not isinstance(table, pd.DataFrame) or column not in table:
        raise InputError(f"This plot needs the table that eb.{maker} returns. Call that first.")


def picture_kind(path: Path) -> str:
    return check_choice("ending", path.suffix.lower()[1:], ("png", "svg", "pdf"), str(path))


def save(draw: Callable[..., Any], path: Path) -> None:
    """A plot as a file, without a screen."""
    import matplotlib

    matplotlib.use("Agg")
    with ignoring("Glyph .* missing"), replacing(path) as draft:
        draw().figure.savefig(draft, format=picture_kind(path), dpi=150)
