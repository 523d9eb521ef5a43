"""Whether the sampler or the optimiser did its job, and how much the hyperprior decided."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.special import softmax

from ebayes.bayes import diagnostics
from ebayes.core.result import Fit
from ebayes.data.errors import InputError
from ebayes.evaluation.checks.parts import FULL_BAYES, Check, Part, refit
from ebayes.hyper.importance import (
    HIGHEST_K,
    LARGEST_ERROR,
    LARGEST_SKEWNESS,
    LEAST_SIZE,
    UNTRUSTED,
)
from ebayes.marginals.registry import pairing
from ebayes.numerics.arrays import Array

LARGE_SHIFT = 0.5
OF_SEARCH = ("optimiser converged", "prior at its boundary")
_STEP, _MOST_PARTS = 0.1, 20


def computation(fit: Fit) -> list[Check]:
    if "r_hat" in fit.diagnostics:
        return [Check(*row) for row in diagnostics.checks(fit.diagnostics, fit.model.imported)]
    if "effective_size" in fit.diagnostics:
        return _of_quadrature(fit)
    failed = "The search for the prior did not converge. " + " ".join(fit.warnings[:1])
    note = (
        "A fitted variance is zero, or a correlation ±1, so some units are pooled completely. That "
        "happens by chance, and the default intervals allow for it. Full Bayes avoids it."
    )
    return [
        Check(OF_SEARCH[0], float(fit.converged), fit.converged, "" if fit.converged else failed),
        Check(OF_SEARCH[1], float(fit.boundary), True, note if fit.boundary else ""),
    ]


def _of_quadrature(fit: Fit) -> list[Check]:
    size, k = fit.diagnostics["effective_size"], fit.diagnostics["pareto_k"]
    tests = [
        ("effective size of the quadrature", size, size >= LEAST_SIZE),
        ("Pareto k of the quadrature", k, k <= HIGHEST_K),
    ]
    if (error := fit.diagnostics.get("laplace_error_se")) is not None:
        tests.append(("error of Laplace's method (standard errors)", error, error <= LARGEST_ERROR))
    if (skewness := fit.diagnostics.get("skewness")) is not None:
        tests.append(("largest skewness of an effect", skewness, skewness <= LARGEST_SKEWNESS))
    advice = f"{UNTRUSTED}. Use sample."
    return [Check(name, value, ok, "" if ok else advice) for name, value, ok in tests]


def sensitivity(fit: Fit, parts: list[Part], rng: np.random.Generator) -> list[Check]:
    """Empirical Bayes has no hyperprior. Of many groups, the smallest feel it most."""
    if fit.method not in FULL_BAYES:
        return []
    choice, shifts = fit.internal.options["hyperprior"], []
    is_given = not (isinstance(choice, str) and choice == "default")
    for part in sorted(parts, key=lambda part: len(part.at))[:_MOST_PARTS]:
        sd = np.where(fit.internal["sd"][part.at] > 0, fit.internal["sd"][part.at], np.inf)
        with suppress(InputError):  # a group has no prior of its own, or a hyperprior was not saved
            shifts.append(np.max(np.abs(shift_on_doubling(part, rng)) / sd))
        served = pairing(part.model)
        method = "quadrature" if served.has_grid else "adm" if "adm" in served.methods else None
        if is_given and (usual := refit(part.model, {"method": method})) is not None:
            gaps = usual.internal["estimate"] - fit.internal["estimate"][part.at]
            shifts.append(np.max(np.abs(gaps) / np.maximum(sd, usual.internal["sd"])))
    if not shifts:
        return []
    shift = float(max(shifts))
    advice = (
        f"The hyperprior decides much: another moves some estimate by {shift:.2f} posterior "
        "standard deviations. "
        + (
            "Keep yours only if it states what you know; otherwise leave out `hyperprior=`."
            if is_given
            else "Add units, or state what you know in `hyperprior=`."
        )
    )
    ok = shift <= LARGE_SHIFT
    return [Check("sensitivity to the hyperprior (sds)", shift, ok, "" if ok else advice)]


def shift_on_doubling(part: Part, rng: np.random.Generator) -> Array:
    """How the estimates move if the hyperprior's weight doubles, from their slope in its power.

    That is the power-scaling of Kallioinen and others (2024), read off the units.
    """
    assert part.hyperposterior is not None
    marginal, priors = part.hyperposterior
    hyperprior, priors = (
        marginal.hyperprior(part.fit.internal.options["hyperprior"]),
        priors.sample(4000, rng),
    )
    density = marginal.log_hyperprior(hyperprior, priors)
    step = _STEP / max(density.std(), 1)
    tilted = replace(priors, weight=softmax(step * density))
    before, after = (marginal.conditional(p.average())[0].mean[0] for p in (priors, tilted))
    return np.asarray((after - before) * np.log(2) / np.log1p(step))
