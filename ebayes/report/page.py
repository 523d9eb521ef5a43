"""A comparison as one HTML page that needs nothing else."""

import base64
import gzip
import io
import re
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from ebayes.core import display
from ebayes.core.files import write_text
from ebayes.core.progress import shows
from ebayes.core.quiet import ignoring
from ebayes.core.result import Fit
from ebayes.decisions.ranks import rank
from ebayes.evaluation import quantities
from ebayes.evaluation.comparison import Comparison, judged, reference
from ebayes.evaluation.components import variance_components
from ebayes.inference.standardize import standardize
from ebayes.report import description
from ebayes.report.decision_plots import plot_funnel
from ebayes.report.figures import Figures, check_figures, result_figures

_STATIC_ROWS = 1000  # for readers without JavaScript
_MOST_BYTES = 3_900_000  # of the packed table, which keeps the page under 5 MB


@shows("Writing the report")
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
        quantities=quantities.lines(comparison.quantities),
        groups=_groups(eb),
        warnings=[_with_code(text) for text in comparison.warnings[:20]],
        measures=measures(comparison),
        plots=_drawn(result_figures(comparison)),
        components=display.formatted(variance_components(eb)) if eb.model.design.levels else None,
        equations=description.equations(eb.model),
        hyperprior=description.hyperprior(full),
        settings=description.settings(comparison),
        parameters=description.parameters([eb, full]),
        more_groups=eb.model.grouped and len(eb.prior) > description.MOST_GROUPS,
        figures=[(k, text) for k, f in comparison.fits.items() if (text := description.figures(f))],
        checks=[
            (display.printable(name), display.number(value), ok, _with_code(advice))
            for name, value, ok, advice in comparison.checks.to_numpy()
        ],
        checked=[comparison.checks.attrs["summary"], *comparison.checks.attrs["warnings"]],
        check_plots=_drawn(check_figures(comparison)),
        table=table[:_STATIC_ROWS],
        labels=("unit", "category", "group"),
        packed=packed,
        hidden=len(eb.model) - len(table),
        script=Path(__file__).with_name("page.js").read_text(encoding="utf-8"),
    )
    write_text(path, page)
    return path


def _groups(fit: Fit) -> dict[str, Any] | None:
    """For the largest plain grouping: its table in the order of the ranks, and its funnel."""
    level = next((level for level in fit.model.design.levels if level.is_plain), None)
    if level is None or fit.model.grouped:
        return None
    ranks = rank(fit, of=level.key, draws=2000, seed=0)
    ranks = ranks[:: len(level.names)].set_index("unit")
    profile = standardize(fit, level.key)
    columns = {"estimate": "effect", "lower": "lower", "upper": "upper", "expected_rank": "rank"}
    columns |= {"rank_lower": "from", "rank_upper": "to"}
    table = profile.loc[:, ["rows", "observed", "expected"]].join(ranks[list(columns)])
    table = table.sort_values("expected_rank").rename(columns=columns).round({"rank": 1})
    caption = (
        "Grey limits hold the groups if they differ only by chance, and red ones if they differ as "
        "much as these do. A group outside the solid red line is unusual even so."
    )
    return {
        "key": display.printable(level.key),
        "term": display.printable(level.names[0]),
        "summary": profile.attrs["summary"],
        "table": display.formatted(
            table.head(_STATIC_ROWS).rename_axis("group").reset_index(), alike=False
        ),
        "hidden": max(len(table) - _STATIC_ROWS, 0),
        "plots": _drawn([("Funnel", caption, partial(plot_funnel, profile))]),
    }


def _with_code(text: str) -> list[str]:
    """Plain text and the names of options, in turn."""
    return re.split(r"`(\w+=)`", text)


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
    for key, of_effects in agreement.get("levels", {}).items():
        figures = "gap mean {mean_gap_sd:.2f}, largest {max_gap_sd:.2f}; "
        figures += "width {adjusted_width_ratio:.2f}"
        if of_level := risk["levels"][key]:
            figures += "; cut in the median effect's error {median_gain:z.1%}"
            figures += "; P(EB closer) {p_closer:.3f}"
            if "unbiased_risk" in of_level:
                figures += f"; without the prior, {_unbiased(of_level)}"
        extra.append(
            (f"Effects of {display.printable(key)}", figures.format(**of_effects, **of_level))
        )
    if comparison.shape is not None:
        rows = comparison.shape[["model", "difference"]].to_numpy()
        extra.append(
            ("Held-out log score, best prior = 0", ", ".join(f"{k} {v:z.1f}" for k, v in rows))
        )
    measured = [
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
    ]
    if "p_closer" not in risk:
        return measured
    whose, unit = (", for the rows", "row") if "levels" in risk else ("", "unit")
    errors = ", ".join(f"{k} {v:.2f}" for k, v in risks.items())
    return [
        *measured,
        (f"Expected squared error / Σse²{whose}", errors),
        *([("The same, without the prior", _unbiased(risk))] if "unbiased_risk" in risk else []),
        (f"Cut in the median {unit}'s error", f"{risk['median_gain']:z.1%}"),
        (
            f"P(EB closer than raw){whose}",
            f"{risk['p_closer']:.3f} (simulation error {risk['p_closer_se']:.4f})",
        ),
    ]


def _unbiased(risk: Mapping[str, Any]) -> str:
    figures = "raw {unbiased_raw_risk:.2f}, EB {unbiased_risk:z.2f} (error {unbiased_risk_se:.2f})"
    return figures.format(**risk)


def _table(comparison: Comparison) -> pd.DataFrame:
    frame = comparison.to_frame()
    for fit, prefix in ((judged(comparison), ""), (reference(comparison), "full ")):
        position = list(frame.columns).index(fit.method)
        for offset, end in enumerate(("lower", "upper"), 1):
            frame.insert(position + offset, prefix + end, fit.units[end].to_numpy().ravel())
    on_data_scale = (*comparison.fits, "full lower", "full upper")
    return display.formatted(frame.head(_MOST_BYTES // 10), on_data_scale)


def _packed(table: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    """As many rows as fit, compressed. A column is a line, and cells hold no tabs."""
    while True:
        text = "\n".join("\t".join(table[name]) for name in table.columns)
        packed = base64.b64encode(gzip.compress(text.encode(), 6, mtime=0)).decode()
        if len(packed) <= _MOST_BYTES:
            return table, packed
        table = table[: int(0.97 * len(table) * _MOST_BYTES / len(packed))]


def _drawn(figures: Figures) -> list[tuple[str, str, str]]:
    return [(name, caption, _image(draw)) for name, caption, draw in figures]


def _image(draw: Callable[..., Any]) -> str:
    import matplotlib
    from matplotlib.figure import Figure

    figure, buffer = Figure((5.6, 4.0), layout="constrained"), io.BytesIO()
    # The browser sets the text, so it does not matter which letters Matplotlib's font lacks.
    settings: Any = {"svg.fonttype": "none", "svg.hashsalt": "ebayes", "text.usetex": False}
    with matplotlib.rc_context(settings), ignoring("Glyph .* missing"):
        draw(ax=figure.subplots())
        figure.savefig(buffer, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()
