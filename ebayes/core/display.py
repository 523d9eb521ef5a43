"""Fits and tables as text and as HTML."""

import html
import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

_ON_DATA_SCALE = ("observed", "se", "raw", "estimate", "sd", "lower", "upper")
SHOWN = 12


def number(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return f"[{', '.join(map(number, value))}]"
    if isinstance(value, float | np.floating):
        if math.isnan(value):
            return ""
        return f"{value:,.0f}" if 1e4 <= math.fabs(value) < 1e12 else f"{value:.4g}"
    return printable(value)


def printable(value: Any) -> str:
    """Users' text, with line breaks and terminal controls spelled out."""
    text = str(value)
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() or c == "\xa0" else repr(c)[1:-1] for c in text)


def formatted(frame: pd.DataFrame, also: tuple[str, ...] = (), alike: bool = True) -> pd.DataFrame:
    """Cells as text. In rows that are `alike`, values share decimals that suit the errors."""
    errors = frame["se"].to_numpy() if "se" in frame.select_dtypes("number") else np.empty(0)
    errors = errors[np.isfinite(errors) & (errors > 0)]
    decimals = 2 - math.floor(math.log10(np.median(errors))) if len(errors) and alike else None

    def cells(name: str) -> list[str]:
        values = frame[name]
        if values.dtype.kind != "f":
            return ["" if pd.isna(value) is True else number(value) for value in values]
        if name == "p":
            return ["" if math.isnan(value) else f"{value:.2g}" for value in values]
        if name in _ON_DATA_SCALE + also and decimals is not None and -6 < decimals < 10:
            places = max(decimals, 0)
        elif name in ("shrinkage", "gap_sd") or name.startswith("p_") or name.endswith("_risk"):
            places = 3
        else:
            return [number(value) for value in values]
        return ["" if math.isnan(value) else f"{value:z.{places}f}" for value in values]

    return pd.DataFrame({printable(name): cells(name) for name in frame.columns})


def table_text(
    frame: pd.DataFrame, most: int | None = None, also: tuple[str, ...] = (), alike: bool = True
) -> str:
    cells = formatted(frame if most is None else frame.head(most), also, alike)
    columns = [[name, *cells[name]] for name in cells.columns]
    widths = [max(map(len, column)) for column in columns]
    aligns = [str.ljust if dtype.kind == "O" else str.rjust for dtype in frame.dtypes]
    lines = [
        "  ".join(
            align(cell, width) for cell, width, align in zip(row, widths, aligns, strict=True)
        )
        for row in zip(*columns, strict=True)
    ]
    if len(frame) > len(cells):
        lines.append(f"... and {len(frame) - len(cells):,} more rows")
    return "\n".join(line.rstrip() for line in lines)


def paragraph(text: str, indent: str = "") -> str:
    return textwrap.fill(printable(text), 96, subsequent_indent=indent, break_on_hyphens=False)


def describe(values: Mapping[Any, Any]) -> str:
    """A prior or diagnostics on one line, each value with its error and interval."""
    parts = []
    for name, value in values.items():
        if name == "coef":
            parts += [f"{printable(term)} {number(coef)}" for term, coef in value.items()]
        elif name in ("spread", "dispersion", "zero"):
            terms = ", ".join(f"{printable(term)} {number(coef)}" for term, coef in value.items())
            parts.append(f"{'logit' if name == 'zero' else 'log'} {name} ({terms})")
        elif name == "levels":
            parts += [f"{printable(key)} ({_level(level)})" for key, level in value.items()]
        elif name == "categories":
            parts.append(f"categories [{', '.join(map(printable, value))}]")
        elif name == "null":
            parts.append(f"null (mean {number(value['mean'])}, sd {number(value['sd'])})")
        elif name == "patterns":
            shares = sorted(((own["share"], key) for key, own in value.items()), reverse=True)
            listed = ", ".join(f"{printable(key)} {share:.1%}" for share, key in shares[:SHOWN])
            parts.append(f"patterns ({listed})")
        elif name == "weights":
            parts.append(f"components {len(value)}")
        elif name in ("sd", "cuts"):
            parts.append(f"{name} {number(value)}")
        elif not name.endswith(("_se", "_lower", "_upper")) and np.isscalar(value):
            detail = ""
            if f"{name}_lower" in values:
                se, low, high = (
                    number(values[f"{name}_{end}"]) for end in ("se", "lower", "upper")
                )
                detail = f" ({f'se {se}, ' if se else ''}interval {low} to {high})"
            parts.append(f"{name} {number(value)}{detail}")
    return ", ".join(parts)


def describe_variables(prior: Mapping[str, Any]) -> str:
    """The same for a PyMC model's variables, whose names mean nothing here."""
    parts = []
    for name in (name for name in prior if f"{name}_se" in prior):
        value, se, low, high = (prior[name + end] for end in ("", "_se", "_lower", "_upper"))
        if np.ndim(value):
            shown = number(value) if value.size <= SHOWN else f"({value.size:,} values)"
            parts.append(f"{printable(name)} {shown}")
        else:
            detail = f"se {number(se)}, interval {number(low)} to {number(high)}"
            parts.append(f"{printable(name)} {number(value)} ({detail})")
    return ", ".join(parts)


def _level(level: Mapping[str, Any]) -> str:
    sds = (
        f"sd of {printable(term)} {number(sd)}, interval {number(level['sd_lower'][term])} to "
        f"{number(level['sd_upper'][term])}"
        for term, sd in level["sd"].items()
    )
    related = level.get("correlation", np.eye(1))
    pairs = ", ".join(f"{value:z.2f}" for value in related[np.tril_indices(len(related), -1)])
    parts = [f"{level['groups']:,} groups", *sds, *[f"correlation {pairs}"] * bool(pairs)]
    if "rho" in level:
        parts.append(
            "rho {rho:z.3g}, interval {rho_lower:z.3g} to {rho_upper:z.3g}".format(**level)
        )
    if "share" in level:
        parts.append(f"{level['share']:.0%} of the variance")
    return "; ".join(parts)


def notebook_html(
    lines: list[str],
    frame: pd.DataFrame,
    also: tuple[str, ...] = (),
    above: Sequence[pd.DataFrame] = (),
) -> str:
    text = "<br>".join(html.escape(line) for line in lines)
    parts = [formatted(part.head(3 * SHOWN), alike=False) for part in above]
    parts.append(formatted(frame.head(SHOWN), also))
    table = "".join(part.to_html(index=False, border=0) for part in parts)
    rest = f"<p>... and {len(frame) - SHOWN:,} more rows</p>" if len(frame) > SHOWN else ""
    return f'<div class="tex2jax_ignore mathjax_ignore"><p>{text}</p>{table}{rest}</div>'
