"""A comparison as one HTML page that needs nothing else."""

import base64
import gzip
import io
import re
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from ebayes.core import display
from ebayes.core.files import write_text
from ebayes.core.result import Fit, heading
from ebayes.evaluation.comparison import Comparison, judged, reference
from ebayes.evaluation.components import variance_components
from ebayes.report import level_plots, prior_plots, shape_plots, unit_plots, vector_plots

_STATIC_ROWS = 1000  # for readers without JavaScript
_MOST_BYTES = 3_900_000  # of the packed table, which keeps the page under 5 MB

_DIAGNOSTICS = {
    "r_hat": ("R-hat, largest", "1.01 or less"),
    "ess_bulk": ("Bulk effective sample size, smallest", "400 or more"),
    "ess_tail": ("Tail effective sample size, smallest", "400 or more"),
    "mcse": ("Monte Carlo error in posterior sds, largest", "0.1 or less"),
    "divergences": ("Divergences", "none"),
    "bfmi": ("BFMI, smallest", "0.3 or more"),
}


def write_report(comparison: Comparison, path: Path, title: str | None) -> Path:
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("ebayes.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    eb, full = judged(comparison), reference(comparison)
    table, packed = _packed(_table(comparison))
    page = environment.get_template("page.html").render(
        title=title or "Empirical Bayes against full Bayes",
        model=display.printable(eb.model),
        eb=eb.method,
        full=full.method,
        level=f"{100 * eb.level:g}%",
        verdict=comparison.verdict,
        warnings=[re.sub(r"`(\w+)=`", r"the option \1", text) for text in comparison.warnings[:20]],
        measures=measures(comparison),
        plots=_plots(comparison),
        components=display.formatted(variance_components(eb)) if eb.model.design.levels else None,
        fits=[heading(fit) for fit in comparison.fits.values()],
        diagnostics=[
            (name, display.number(full.diagnostics[key]), wanted)
            for key, (name, wanted) in _DIAGNOSTICS.items()
            if key in full.diagnostics
        ],
        table=table[:_STATIC_ROWS],
        labels=("unit", "category", "group"),
        packed=packed,
        hidden=len(eb.model) - len(table),
        script=Path(__file__).with_name("page.js").read_text(encoding="utf-8"),
    )
    write_text(path, page)
    return path


def measures(comparison: Comparison) -> list[tuple[str, str]]:
    """The figures behind the verdict."""
    agreement, risk = comparison.agreement, comparison.risk
    methods = {
        "raw": "raw",
        "stein": "james-stein",
        "eb": agreement["method"],
        "bayes": "full Bayes",
    }
    risks = {name: risk[f"{key}_risk"] for key, name in methods.items() if f"{key}_risk" in risk}
    extra = []
    if "exact_max_gap_sd" in agreement:
        gaps = "mean {exact_mean_gap_sd:.2f}, largest {exact_max_gap_sd:.2f}".format(**agreement)
        extra.append(("Gap from there to the exact model", gaps))
    for key, own in agreement.get("levels", {}).items():
        figures = (
            "gap mean {mean_gap_sd:.2f}, largest {max_gap_sd:.2f}; "
            "width {adjusted_width_ratio:.2f}; P(EB closer) {p_closer:.3f}"
        )
        extra.append(
            (f"Effects of {display.printable(key)}", figures.format(**own, **risk["levels"][key]))
        )
    if comparison.shape is not None:
        rows = comparison.shape[["model", "difference"]].to_numpy()
        extra.append(
            ("Held-out log score, best prior = 0", ", ".join(f"{k} {v:z.1f}" for k, v in rows))
        )
    return [
        (
            "Gap to full Bayes, in posterior sds",
            f"mean {agreement['mean_gap_sd']:.2f}, largest {agreement['max_gap_sd']:.2f} "
            f"(unit {display.printable(agreement['max_gap_unit'])})",
        ),
        *extra,
        (
            "Interval width, full Bayes = 1",
            f"plug-in {agreement['plug_in_width_ratio']:.2f}, "
            f"adjusted {agreement['adjusted_width_ratio']:.2f}",
        ),
        (
            "Gap between limits, in posterior sds",
            "mean {mean_limit_gap_sd:.2f}, largest {max_limit_gap_sd:.2f}".format(**agreement),
        ),
        (
            f"Intervals excluding {agreement['excluded_value']}",
            "{method} {eb_excluding:,}, full Bayes {full_excluding:,}".format(**agreement),
        ),
        ("Expected squared error / Σse²", ", ".join(f"{k} {v:.2f}" for k, v in risks.items())),
        ("Cut in the median unit's error", f"{risk['median_gain']:z.1%}"),
        (
            "P(EB closer than raw)",
            f"{risk['p_closer']:.3f} (simulation error {risk['p_closer_se']:.4f})",
        ),
    ]


def _table(comparison: Comparison) -> pd.DataFrame:
    frame = comparison.to_frame()
    position = list(frame.columns).index(judged(comparison).method)
    for offset, end in enumerate(("lower", "upper"), 1):
        frame.insert(position + offset, end, judged(comparison).units[end].to_numpy().ravel())
    return display.formatted(frame.head(_MOST_BYTES // 10), tuple(comparison.fits))


def _packed(table: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    """As many rows as fit, compressed. A column is a line, and cells hold no tabs."""
    while True:
        text = "\n".join("\t".join(table[name]) for name in table.columns)
        packed = base64.b64encode(gzip.compress(text.encode(), 6, mtime=0)).decode()
        if len(packed) <= _MOST_BYTES:
            return table, packed
        table = table[: int(0.97 * len(table) * _MOST_BYTES / len(packed))]


def _plots(comparison: Comparison) -> list[tuple[str, str, str]]:
    eb, of = judged(comparison), prior_plots.main_level(judged(comparison))
    plots: list[tuple[str, str, Callable[..., Any]]] = [
        (
            "How far each unit moves",
            "Each line joins a raw value to its estimate. Lines cross when a noisy unit is "
            "pulled past a precise one.",
            partial(unit_plots.plot_shrinkage, eb, of=of),
        ),
        (
            "Intervals by method",
            "Where the methods' lines agree, the choice between them does not matter.",
            partial(unit_plots.plot_intervals, comparison, of=of, most=10),
        ),
        (
            "Risk, if the true values varied more or less",
            "Lower is better. Read the curves above the grey area, which marks the variances "
            "that the data support.",
            partial(prior_plots.plot_risk, eb, of=of),
        ),
        (
            "The chance that shrinking wins",
            "Above one half, the estimates are more likely than the raw values to be closer to "
            "the truth, or to order it better.",
            partial(prior_plots.plot_risk, eb, "probability", of=of),
        ),
        (
            "How well the variance is known",
            "Empirical Bayes uses the one value at the dashed line. Full Bayes averages over the "
            "whole green curve.",
            partial(prior_plots.plot_variance, comparison),
        ),
        (
            "Does the prior fit?",
            "Points far outside the band are units that the prior does not describe, and that "
            "may be shrunk too far.",
            partial(unit_plots.plot_residuals, eb),
        ),
    ]
    if of is not None:  # all but the residuals are of that level
        plots[:-1] = [(f"{name} ({of})", text, draw) for name, text, draw in plots[:-1]]
    if comparison.shape is not None:
        plots += [
            (
                "Which shape of prior fits?",
                "Each line is the spread of raw values that a fitted prior predicts. A good one "
                "follows the grey bars, in the tails too.",
                partial(shape_plots.plot_priors, comparison),
            ),
            (
                "The fitted priors",
                "A steep rise marks true values that many units share.",
                partial(shape_plots.plot_priors, comparison, "prior"),
            ),
        ]
    if eb.model.rows.width > 1:
        plots += _vector_plots(eb)
    plots = _level_plots(eb) + plots
    return [(name, caption, _image(draw)) for name, caption, draw in plots]


def _level_plots(eb: Fit) -> list[tuple[str, str, Callable[..., Any]]]:
    plots: list[tuple[str, str, Callable[..., Any]]] = []
    for level in eb.model.design.levels[:4]:
        for term in level.names[:3]:
            caption = "Groups with little data are pulled furthest, and have the widest intervals."
            draw = partial(level_plots.plot_effects, eb, level.key, term)
            plots.append((f"The effects of {level.key}: {term}", caption, draw))
        if level is eb.model.design.levels[0] and level_plots.covariate(eb, level):
            caption = (
                "Each shrunken line is a compromise between the group's own and the pooled one."
            )
            plots.append((f"Lines by {level.key}", caption, partial(level_plots.plot_lines, eb)))
    return plots


def _vector_plots(eb: Fit) -> list[tuple[str, str, Callable[..., Any]]]:
    plots: list[tuple[str, str, Callable[..., Any]]] = [
        (
            "How the categories go together",
            "The stronger a correlation, the more one category's score says about the other.",
            partial(vector_plots.plot_correlation, eb),
        ),
        (
            "Two categories at once",
            "Each line runs from a unit's raw pair to its estimate. Units are pulled towards the "
            "pattern that the others share, not only towards the mean.",
            partial(vector_plots.plot_pair, eb),
        ),
    ]
    if vector_plots.traces(eb):
        caption = "The likelihood should rise at every step of EM, and then level off."
        plots.append(("The search for the prior", caption, partial(vector_plots.plot_trace, eb)))
    return plots


def _image(draw: Callable[..., Any]) -> str:
    import matplotlib
    from matplotlib.figure import Figure

    figure, buffer = Figure((5.6, 4.0), layout="constrained"), io.BytesIO()
    # The browser sets the text, so it does not matter which letters Matplotlib's font lacks.
    settings: Any = {"svg.fonttype": "none", "svg.hashsalt": "ebayes", "text.usetex": False}
    with matplotlib.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        draw(ax=figure.subplots())
        figure.savefig(buffer, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()
