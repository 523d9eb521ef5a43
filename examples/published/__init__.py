"""Every figure that ebayes reproduces from the papers. `printed.json` holds the papers' own."""

import inspect
from decimal import Decimal

import numpy as np

from examples.published import efron_morris, kuo
from examples.published.figure import Figure

STUDIES = [
    efron_morris.baseball,
    efron_morris.toxoplasmosis,
    efron_morris.chi_square_sizes,
    kuo.highway_counts,
    kuo.highway_proportions,
    kuo.truck_noise,
    kuo.aggregate_gradation,
]

_TOP = """# Published figures

`make published` writes this page. `make test` checks each figure against the paper, to the
precision that the paper's rounding allows."""


def page() -> str:
    parts = [_TOP]
    for study in STUDIES:
        rows = ["| Figure | Printed | ebayes | Largest gap |", "|---|---|---|---|"]
        parts += ["## " + inspect.getdoc(study), "\n".join(rows + [_row(f) for f in study()])]
    return "\n\n".join(parts) + "\n"


def _row(figure: Figure) -> str:
    places = max(-Decimal(str(x)).as_tuple().exponent for x in np.atleast_1d(figure.printed))
    printed, ours = (
        " ".join(f"{x:z.{places}f}" for x in np.atleast_1d(values))
        for values in (figure.printed, figure.ours)
    )
    return f"| {figure.name} | {printed} | {ours} | {figure.gaps.max():.{places + 1}f} |"
