"""The flags that several commands share, declared once."""

import inspect
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any, TypeVar

import typer

from ebayes.io.building import KEY_OF

Command = TypeVar("Command", bound=Callable[..., None])
Flags = Mapping[str, tuple[type, str, str]]
"""For each flag: its type, the name of its value, and its help."""

DATA: Flags = {
    "estimate": (str, "COL", "Raw estimates; with --se, --var or --cov."),
    "se": (str, "COL", "Their standard errors."),
    "var": (str, "COL", "Their variances."),
    "cov": (Path, "FILE", "Their covariance, as a square table; for vectors, its columns: a,b."),
    "lower": (str, "COL", "Or their lower confidence limits; with --upper."),
    "upper": (str, "COL", "Their upper limits."),
    "confidence": (float, "P", "The level of those limits; 0.95 by default."),
    "sd": (str, "COL", "Or standard deviations; with --n."),
    "n": (str, "COL", "Sample sizes."),
    "log": (bool, "", "The estimates are ratios: fit their logarithms, and report ratios."),
    "df": (float, "N", "The degrees of freedom on which the errors were estimated."),
    "successes": (str, "COL", "Successes; with --trials."),
    "proportion": (str, "COL", "Or their share of the trials."),
    "trials": (str, "COL", "Trials."),
    "count": (str, "COL", "Counts of events."),
    "rate": (str, "COL", "Or events for each unit of exposure."),
    "exposure": (str, "COL", "Their exposure, such as time or traffic."),
    "per": (float, "N", "Rates and proportions are per so many, as 100000, in and out."),
    "unit": (str, "COL", "Labels."),
    "category": (str, "COL", "Makes vectors: each unit has a row for each category."),
    "by": (str, "COL", "Groups, each with its own prior."),
    "mean": (str, "MEAN", "The prior mean: a formula such as '~ x', a number or a column."),
    "skip_incomplete": (bool, "", "Fit without rows that lack a covariate, but still list them."),
    "prior": (
        str,
        "NAME",
        "In place of normal, beta or gamma: npmle; for estimates also point-normal, point-laplace, "
        "student-t or scale-mixture.",
    ),
}
READING: Flags = {
    "sheet": (str, "NAME", "A workbook's sheet, or a file in a zip archive."),
    "encoding": (str, "NAME", "Such as cp1251. This and the next three are detected if left out."),
    "delimiter": (str, "CHAR", "Between cells, such as ';' or tab."),
    "decimal": (str, "CHAR", "The decimal mark: . or ,"),
    "header": (int, "ROW", "The row that holds the column names."),
    "totals": (str, "WHAT", "drop or keep rows that sum or pool others."),
    "missing": (list[str], "LIST", "More marks for a missing number, as 'Suppressed,[x],-99'."),
}
KEEP: Flags = {"keep": (bool, "", "Carry the input's other columns into the output.")}
SAVE: Flags = {"save": (Path, "FILE", "Also save the fit, as NetCDF, for predict and the others.")}
RULE: Flags = {
    "transform": (str, "NAME", "For counts: arcsine, anscombe, carter-rolph, brier-zacks, none."),
    "positive_part": (bool, "", "james-stein: never shrink past the target (the default)."),
    "deduct": (float, "X", "james-stein: the 2 in t - 2; Efron and Morris also use 0.66."),
}
METHOD: Flags = {
    "method": (
        str,
        "NAME",
        "reml (default), ml (default for counts), moments, adm, quadrature, pymc, james-stein, "
        "efron-morris, carter-rolph, huber or spline; for vectors em (default), reml, moments, "
        "brier-zacks or james-stein.",
    ),
    "interval": (
        str,
        "KIND",
        "adjusted (default), bootstrap and robust allow for the prior's error; plug-in does not.",
    ),
    "resamples": (int, "N", "For the bootstrap; 200 by default."),
    "target": (str, "TARGET", "james-stein: a formula, a column, or a model file's named target."),
    **RULE,
    "savings": (float, "SHARE", "Limit each unit's move, keeping this share of a rule's savings."),
    "cap": (float, "X", "Limit each unit's move to so many standard errors."),
    "grid": (int, "N", "npmle: so many evenly spaced atoms, not those chosen from the data."),
    "clip": (float, "X", "huber: the bound on standardised residuals; 1.345 by default."),
    "along": (str, "COL", "spline: the covariate of the smooth prior mean."),
    "prior_variance": (str, "KIND", "carter-rolph: constant (default), proportional or a column."),
}
POSTERIOR: Flags = {
    "level": (float, "P", "The intervals' coverage; 0.95 by default."),
    "hyperprior": (str, "H", "For full Bayes: default, flat, or such as 'half-cauchy(5)'."),
}
SAMPLER: Flags = {
    "draws": (int, "N", "Draws in each chain; 1000 by default."),
    "tune": (int, "N", "Tuning steps in each chain; 1000 by default."),
    "chains": (int, "N", "Chains; 4 by default."),
    "target_accept": (float, "P", "Nearer to 1, fewer divergences; 0.95 by default."),
    "seed": (int, "N", "Makes the result repeatable."),
}
FORM: Flags = {"form": (str, "KIND", "marginal (default); for vectors of proportions, exact.")}
OUTPUT: Flags = {
    "format": (
        str,
        "KIND",
        "table, csv, json, xlsx or parquet; by default the ending of -o, or else table.",
    ),
    "output": (Path, "FILE", "Write here, not to standard output."),
}
SEED: Flags = {"seed": SAMPLER["seed"]}
FITTED: Flags = {**METHOD, **POSTERIOR, **SEED}
PLOT: Flags = {"plot": (Path, "FILE", "Also draw a picture, as .png, .svg or .pdf.")}
WORKERS: Flags = {
    "jobs": (int, "N", "Use so many local processes."),
    "scheduler": (str, "ADDRESS", "Use the Dask cluster with this scheduler."),
}
_FLAGS: set[str] = set()
"""Those of every command."""


def flags(**panels: Flags) -> Callable[[Command], Command]:
    """Give a command these flags, in its `**given`. Those that were not used are None."""

    if "Data" in panels:
        panels = {"Data": panels["Data"], "File": READING} | panels

    def decorate(command: Command) -> Command:
        parameters = list(inspect.signature(command).parameters.values())[:-1]
        for panel, members in panels.items():
            for name, (kind, metavar, text) in members.items():
                names = ["--output", "-o"] if name == "output" else []
                if kind is bool and name != "positive_part":
                    names = ["--" + name.replace("_", "-")]
                option = typer.Option(
                    *names, help=text, metavar=metavar or None, rich_help_panel=panel
                )
                annotation = Annotated[kind | None, option]  # type: ignore[valid-type]
                keyword = inspect.Parameter.KEYWORD_ONLY
                parameters.append(
                    inspect.Parameter(name, keyword, default=None, annotation=annotation)
                )
        _FLAGS.update(parameter.name for parameter in parameters)
        command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        return command

    return decorate


def with_flags(message: str, spelled: Mapping[str, Any] | None = None) -> str:
    """A message's `name=` as the flag, or as the key if it came from a model file."""

    def spell(match: re.Match[str]) -> str:
        name = KEY_OF.get(match[1], match[1])
        if name not in _FLAGS or name in (spelled or {}):
            return f"the key {name}"
        return "--" + name.replace("_", "-")

    return re.sub(r"`(\w+)=`", spell, message)
