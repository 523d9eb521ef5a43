"""What it takes to repeat an analysis: the model, its hyperprior, the settings and the versions."""

import platform
from collections.abc import Mapping
from importlib.metadata import version
from itertools import islice
from typing import Any

import numpy as np

from ebayes import __version__
from ebayes.core.auxiliary import Regression
from ebayes.core.display import number, printable
from ebayes.core.hyperprior import TREND_SD, Hyperprior
from ebayes.core.links import LINKS
from ebayes.core.model import Model, known_spread
from ebayes.core.result import Fit
from ebayes.evaluation.comparison import Comparison, judged, reference
from ebayes.marginals.registry import join
from ebayes.report.chains import is_sampled

_PRIORS = {
    "normal": "{link} ~ Normal(ηᵢ, variance), where variance = τ²",
    "beta": "θᵢ ~ Beta(c mᵢ, c (1 − mᵢ)), where logit(mᵢ) = ηᵢ and the concentration c = 1/τ²",
    "gamma": "θᵢ ~ Gamma(shape, rate = shape / mᵢ), where log(mᵢ) = ηᵢ and shape = 1/τ²",
    "none": "{link} = ηᵢ",
    "point-normal": "{link} − ηᵢ is 0 with the chance null share, and otherwise Normal(0, scale²)",
    "point-laplace": "{link} − ηᵢ is 0 with the chance null share, and otherwise Laplace(0, scale)",
    "student-t": "{link} ~ ηᵢ + scale × t(df)",
    "scale-mixture": "{link} − ηᵢ ~ a mixture of Normal(0, v) over a grid of v, with free weights",
    "npmle": "{link} − ηᵢ ~ a grid of values, with free weights",
    "mixture": "{link} − ηᵢ ~ a mixture of Normal(0, s U) over patterns U and scales s",
}
_PRIORS |= dict.fromkeys(("logit-normal", "log-normal", "link-normal"), _PRIORS["normal"])
_WORDS = {
    "factor": "shrinkage factor",
    "factors": "shrinkage factors",
    "units": "units with data",
    "residual_df": "degrees of freedom about the target",
    "distance": "squared distance from the target, in standard errors",
    "improvement_percent": "estimated cut in squared error, in percent",
    "error_df": "degrees of freedom of the errors",
    "effective_df": "effective degrees of freedom",
    "smoothing": "smoothing penalty",
    "iterations": "steps of the search",
    "rank": "rank of the covariance",
    "optimality_gap": "log-likelihood that could still be gained",
    "grid": "points of the grid",
    "nodes": "quadrature nodes",
    "laplace_error_se": "error of Laplace's method, in standard errors",
    "points": "points of the quadrature",
    "effective_size": "their effective number",
    "skewness": "largest skewness of an effect",
    "q": "Cochran's Q",
    "i2": "I², as a share",
    "error_variance": "typical variance behind the errors",
    "pareto_k": "Pareto k of the approximation",
    "df": "degrees of freedom",
    "noise_sd": "sd of the noise",
    "noise_df": "degrees of freedom of the noise",
    "error_scale": "scale of the errors",
}
MOST_GROUPS = 20


def equations(model: Model) -> list[str]:
    if (source := model.source) is not None:
        return [
            printable(text) for name, text in source.equations.items() if name not in source.hyper
        ]
    likelihood, options = model.likelihood, model.likelihood.options
    response = likelihood.response
    link = (LINKS[response.link_name].words if response.link_name else "link({})").format("θᵢ")
    data = likelihood.equation or f"yᵢ ~ {model.name}(θᵢ)"
    lines = [data + ", where y is the logarithm of a ratio" * model.log]
    if response.is_bent and not likelihood.is_latent:
        lines, link = [line.replace("θᵢ", "μᵢ") for line in lines], link.replace("θᵢ", "μᵢ")
    lines += _changes(model)
    if (df := options.get("df")) is not None:
        lines.append(f"The errors were estimated together, on {df:g} degrees of freedom")
    if _has_one_covariance(model):
        lines.append(f"{link} ~ Normal(ηᵢ, Σ), where Σ has the sds τ and free correlations")
    elif likelihood.is_latent:
        lines.append(f"The link is {response.link_name}, and the cuts are given less β₀")
    else:
        lines.append(
            _PRIORS.get(model.prior.name, "{link} − ηᵢ ~ " + model.prior.name).format(link=link)
        )
    if (trend := model.spread_design) is not None:
        slopes = (f"γ{_lowered(i)} × {printable(name)}" for i, name in enumerate(trend.names, 1))
        lines.append(f"log τᵢ² = γ₀ + {' + '.join(slopes)}")
    elif (known := known_spread(model)) is not None:
        lines.append(f"τ² = {known:g}, which is known")
    design = model.design
    terms = [
        f"β{_lowered(i)}" + f" × {printable(name)}" * (name != "Intercept")
        for i, name in enumerate(design.names[:12])
    ]
    terms += [f"{design.size - 12} more terms"] * (design.size > 12)
    terms += ["the offset"] * design.has_offset
    effects = [f"u[{printable(level.key)}]" for level in design.levels]
    for level, effect in zip(design.levels, effects, strict=True):
        terms += [effect + f" × {printable(n)}" * (n != "Intercept") for n in level.names]
    lines.append(
        "ηᵢ = " + (" + ".join(terms) or "the known mean" + ", on that scale" * (link != "θᵢ"))
    )
    lines += [level.term.equation(u) for level, u in zip(design.levels, effects, strict=True)]
    return lines + ["Each group has its own parameters"] * model.grouped


def _changes(model: Model) -> list[str]:
    """What weights, the further formulas and truncation do to the rows."""
    response, lines = model.likelihood.response, []
    if response.truncated:
        lines.append("That distribution is truncated: it gives no zeros")
    if response.has_zeros:
        lines.append("With the chance πᵢ, yᵢ is an extra zero instead")
    if response.is_bent and not model.likelihood.is_latent:
        lines.append("θᵢ is the mean of yᵢ that results")
    sides = {"zero": "logit(πᵢ)", "dispersion": "The log of the dispersion", "spread": "log τᵢ²"}
    for name, side in model.design.predictors.items():
        lines.append(f"{sides[name]} is linear in: {', '.join(map(printable, side.terms.names))}")
    weighted = "Each row's dispersion is divided by its weight"
    return lines + [weighted] * ("weights" in model.rows.columns)


def _lowered(value: int) -> str:
    return str(value).translate(str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉"))


def hyperprior(full: Fit) -> list[str]:
    model, choice = full.model, full.internal.options["hyperprior"]
    if model.source is not None:
        return [printable(model.source.equations[name]) for name in model.source.hyper]
    if model.grouped:
        return [f"{printable(choice)}, scaled to each group's data unless it gives a scale"]
    scaled: Hyperprior = join(model).hyperprior(choice)
    scale = number(scaled.sd_scale) if np.ndim(scaled.sd_scale) else number(float(scaled.sd_scale))
    kinds = {"half-t": f"half-t({scaled.sd_df:g}, {scale})", "flat": "flat"}
    sd = (
        kinds.get(scaled.sd_kind, f"{scaled.sd_kind}({scale})")
        if isinstance(scaled.sd_kind, str)
        else _given(scaled.sd_kind)
    )
    lines = [
        f"τ ~ {sd}" + f", and {number(scaled.floor)} is added to its square" * bool(scaled.floor)
    ]
    if model.spread_design is not None:
        lines[0] += ", at the covariates' means"
        lines.append(f"each slope γ ~ Normal(0, {TREND_SD:g}²), for one sd of its covariate")
    lines = lines if known_spread(model) is None else []
    lines = (model.prior.hyperprior_lines(sd) or lines) if np.size(scaled.sd_scale) else []
    lines += [block.hyperprior for block in model.likelihood.shapes]
    lines += [Regression(*side).hyperprior for side in model.design.predictors.items()]
    if model.design.size:
        to_coef = np.kron(np.eye(model.rows.width), model.design.to_coef)
        center, sds = (
            to_coef @ scaled.coef_shift,
            np.linalg.norm(to_coef @ scaled.coef_root, axis=1),
        )
        normal = f"Normal, with the means {number(center[:24])} and the sds {number(sds[:24])}"
        lines.append(f"β ~ {'flat' if scaled.coef_flat else normal}")
    has_slopes = any(len(block) > 1 for level in model.design.levels for block in level.blocks)
    if (_has_one_covariance(model) and model.rows.width > 1) or has_slopes:
        lines.append(f"correlations ~ LKJ({scaled.lkj:g})")
    if any(not level.is_plain and level.term.field.has_rho for level in model.design.levels):
        lines.append(f"ρ ~ Beta({scaled.lkj:g}, {scaled.lkj:g}), stretched over its range")
    return lines


def _has_one_covariance(model: Model) -> bool:
    return model.rows.categories is not None and model.prior.name != "mixture"


def _given(distribution: Any) -> str:
    values = (number(value.eval().item()) for value in distribution.owner.inputs[2:])
    return f"PyMC's {distribution.owner.op.name}({', '.join(values)})"


def settings(comparison: Comparison) -> list[tuple[str, str]]:
    eb, full = judged(comparison), reference(comparison)
    options, sampler = dict(eb.internal.options), full.internal.options
    more = [
        f"{k} {printable(v)}"
        for k, v in options.items()
        if k not in ("method", "level", "interval", "hyperprior")
    ]
    how = "numerical integration"
    if is_sampled(full):
        how = (
            "NUTS: {chains} chains of {draws:,} draws, after {tune:,} steps of tuning towards an "
            "acceptance rate of {target_accept:g}"
        ).format(**sampler)
    packages = ["numpy", "scipy", *(("pymc", "nutpie", "arviz") if is_sampled(full) else ())]
    versions = [f"ebayes {__version__}", *(f"{name} {version(name)}" for name in packages)]
    seed = comparison.seed
    return [
        (
            "Empirical Bayes",
            ", ".join([eb.method, *more, f"{100 * eb.level:g}% {eb.interval} intervals"]),
        ),
        ("Full Bayes", how),
        ("Seed", "a random generator was given" if seed is None else str(seed)),
        ("Versions", ", ".join([*versions, f"Python {platform.python_version()}"])),
    ]


def words(key: str) -> str:
    return _WORDS.get(key, key.replace("_", " "))


def figures(fit: Fit) -> str:
    """What a method found on the way. A sampler's figures are among the checks."""
    diagnostics = fit.diagnostics.items() if "r_hat" not in fit.diagnostics else ()
    return "; ".join(
        f"{words(k)}: {number(v)}" for k, v in diagnostics if not isinstance(v, Mapping | tuple)
    )


def parameters(fits: list[Fit]) -> list[list[str]]:
    """A row for each parameter: its name, then each fit's estimate, error and interval."""
    model, tables = fits[0].model, []
    for fit in fits:
        priors = fit.prior if model.grouped else {None: fit.prior}
        tables.append(
            {
                name if group is None else f"{printable(group)}: {name}": cells
                for group in list(priors)[:MOST_GROUPS]
                for name, cells in _parameters(priors[group], model.imported).items()
            }
        )
    names = dict.fromkeys(name for table in tables for name in table)
    return [
        [name, *(cell for table in tables for cell in table.get(name, [""] * 3))] for name in names
    ]


def _parameters(prior: Mapping[str, Any], imported: bool) -> dict[str, list[str]]:
    def cells(entries: Mapping[str, Any], key: str, *place: Any) -> list[str]:
        texts = []
        for end in ("", "_se", "_lower", "_upper"):
            value = entries.get(key + end)
            for step in place:
                value = None if value is None else value[step]
            texts.append("" if value is None else number(float(value)))
        return [*texts[:2], f"{texts[2]} to {texts[3]}" if texts[2] else ""]

    if imported:
        return {
            printable(name) + (str(list(place)) if place else ""): cells(prior, name, *place)
            for name in prior
            if f"{name}_se" in prior
            for place in islice(np.ndindex(np.shape(prior[name])), 50)
        }
    rows, names = {}, [printable(name) for name in prior.get("categories", ())]
    for term in prior["coef"]:
        places = {f"{printable(term)}, {name}": (term, c) for c, name in enumerate(names)}
        for name, place in (places or {printable(term): (term,)}).items():
            rows[name] = cells(prior, "coef", *place)
    for key, name in (
        ("spread", "log spread"),
        ("dispersion", "log dispersion"),
        ("zero", "zeros"),
    ):
        rows |= {f"{name}: {printable(t)}": cells(prior, key, t) for t in prior.get(key, ())}
    rows |= {f"cut {k + 1}": cells(prior, "cuts", k) for k in range(len(prior.get("cuts", ())))}
    rows |= {f"sd of {name}": cells(prior, "sd", c) for c, name in enumerate(names)}
    for key, level in prior.get("levels", {}).items():
        rows |= {
            f"sd of {printable(t)} by {printable(key)}": cells(level, "sd", t) for t in level["sd"]
        }
    plain = (k for k, v in prior.items() if isinstance(v, float))
    return rows | {
        words(k): cells(prior, k) for k in plain if not k.endswith(("_se", "_lower", "_upper"))
    }
