"""The one table of options. Python's checks, the flags and the keys of model files all read it."""

from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

from ebayes.data.errors import check_choice, check_count, check_positive, check_share, check_switch

Options: TypeAlias = Mapping[str, tuple[type, str, str]]
"""For each option: its type, the name of its value, and its help."""

FORMULA: Options = {
    "formula": (str, "FORMULA", "A mixed model of raw rows, such as 'y ~ x + s(age) + (1 | g)'."),
    "family": (
        str,
        "NAME",
        "Its family: normal (default), student, gamma, beta, binomial, poisson, "
        "negative-binomial or ordinal.",
    ),
    "link": (str, "NAME", "In place of the usual: identity, log, logit, probit or cloglog."),
    "weights": (str, "COL", "Precision weights for its rows; not survey weights."),
    "dispersion": (str, "FORMULA", "For the log of its noise's variance, such as '~ x'."),
    "zero": (str, "FORMULA", "For the logit of the chance of an extra zero, such as '~ 1'."),
    "truncated": (bool, "", "Its counts cannot be zero."),
}
DATA: Options = {
    **FORMULA,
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
    "df": (
        str,
        "COL",
        "Each error's degrees of freedom; a number if they share one scale; inf if known.",
    ),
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
    "mean": (
        str,
        "MEAN",
        "The prior mean: a formula such as '~ x + (1 | g)', a number or a column.",
    ),
    "neighbours": (Path, "FILE", "For spatial(area) in the mean: pairs, a GAL file or GeoJSON."),
    "spread": (
        str,
        "SPREAD",
        "The prior's variance, 1/shape or 1/concentration: a formula for its log, or a number.",
    ),
    "skip_incomplete": (bool, "", "Fit without rows that lack a covariate, but still list them."),
    "prior": (
        str,
        "NAME",
        "In place of normal, beta or gamma: npmle; for estimates also point-normal, point-laplace, "
        "student-t or scale-mixture; for counts logit-normal or log-normal; "
        "with grouping terms none; for vectors mixture. Or a saved fit, whose prior is then used.",
    ),
    "null": (str, "KIND", "empirical: take the errors' centre and scale from the central units."),
    "error_correlation": (
        str,
        "FILE",
        "For vectors: that of each unit's errors, as a square table; or estimate.",
    ),
}
READING: Options = {
    "sheet": (str, "NAME", "A workbook's sheet, or a file in a zip archive."),
    "encoding": (str, "NAME", "Such as cp1251. This and the next three are detected if left out."),
    "delimiter": (str, "CHAR", "Between cells, such as ';' or tab."),
    "decimal": (str, "CHAR", "The decimal mark: . or ,"),
    "header": (int, "ROW", "The row that holds the column names."),
    "totals": (str, "WHAT", "drop or keep rows that sum or pool others."),
    "missing": (list[str], "LIST", "More marks for a missing number, as 'Suppressed,[x],-99'."),
}
RULE: Options = {
    "transform": (str, "NAME", "For counts: arcsine, anscombe, carter-rolph, brier-zacks, none."),
    "positive_part": (bool, "", "james-stein: never shrink past the target (the default)."),
    "deduct": (float, "X", "james-stein: the 2 in t - 2; Efron and Morris also use 0.66."),
}
METHOD: Options = {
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
    "nodes": (int, "N", "Counts with grouping terms: the points of the quadrature; 1 is Laplace."),
    "clip": (float, "X", "huber: the bound on standardised residuals; 1.345 by default."),
    "along": (str, "COL", "spline: the covariate of the smooth prior mean."),
    "prior_variance": (str, "KIND", "carter-rolph: constant (default), proportional or a column."),
}
POSTERIOR: Options = {
    "level": (float, "P", "The intervals' coverage; 0.95 by default."),
    "hyperprior": (str, "H", "For full Bayes: default, flat, or such as 'half-cauchy(5)'."),
}
SAMPLER: Options = {
    "draws": (int, "N", "Draws in each chain; 1000 by default."),
    "tune": (int, "N", "Tuning steps in each chain; 1000 by default."),
    "chains": (int, "N", "Chains; 4 by default."),
    "target_accept": (float, "P", "Nearer to 1, fewer divergences; 0.95 by default."),
    "seed": (int, "N", "Makes the result repeatable."),
}
FORM: Options = {"form": (str, "KIND", "marginal (default); for vectors of proportions, exact.")}
ARMS: Options = {
    "successes": DATA["successes"],
    "trials": DATA["trials"],
    "count": DATA["count"],
    "exposure": DATA["exposure"],
    "estimate": (str, "COL", "Or means; with --sd and --n."),
    "sd": (str, "COL", "Standard deviations."),
    "n": DATA["n"],
}
CONTRAST: Options = {
    **ARMS,
    **{f"control_{key}": (str, "COL", f"The control arm's {key}.") for key in ARMS},
    "measure": (
        str,
        "NAME",
        "log-odds-ratio (default), log-risk-ratio or risk-difference; log-rate-ratio; "
        "difference (default), standardized-difference or log-ratio.",
    ),
}

SECTIONS: Mapping[str, Options] = {
    "data": {
        "dataset": (str, "NAME", "A bundled data set."),
        "file": (str, "NAME", "Or a table."),
        "rows": (str, "COL", "A condition on the rows to keep."),
        "columns": (dict, "", "New columns, as arithmetic on the others."),
        "skip_incomplete": DATA["skip_incomplete"],
        **READING,
    },
    "contrast": CONTRAST,
    "model": {key: option for key, option in DATA.items() if key != "skip_incomplete"},
    "fit": {**METHOD, **POSTERIOR},
    "sample": {**FORM, **SAMPLER, "hyperprior": POSTERIOR["hyperprior"]},
}
"""Those of a model file."""

_CHECKS: Mapping[str, Callable[[str, Any], Any]] = {
    **dict.fromkeys(("level", "confidence", "target_accept"), partial(check_share, example=0.95)),
    **dict.fromkeys(("df", "per"), lambda k, v: None if v is None else check_positive(k, v)),
    "log": check_switch,
    "interval": partial(check_choice, known=("adjusted", "plug-in", "bootstrap", "robust")),
    "resamples": partial(check_count, least=10, most=100_000),
    "draws": partial(check_count, least=8),
    "tune": partial(check_count, least=10),
    "chains": partial(check_count, least=1),
}


def checked(given: Mapping[str, Any]) -> dict[str, Any]:
    """Those that depend on the data are left to the likelihood or the method that takes them."""
    return {k: _CHECKS[k](k, value) if k in _CHECKS else value for k, value in given.items()}
