"""Intervals by the parametric bootstrap of Laird and Louis (1987)."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ebayes.core.likelihood import random_scales
from ebayes.core.marginal import Marginal
from ebayes.core.method import Solution
from ebayes.core.model import Model
from ebayes.core.priors import Priors, stacked
from ebayes.core.workers import Workers, seeds
from ebayes.data.errors import generator
from ebayes.numerics.arrays import Seed

Solve = Callable[[Model, Seed], Solution]


def resampled(
    model: Model, fitted: Marginal[Any], prior: Priors, rng: np.random.Generator
) -> Model:
    """`model` with data drawn afresh from a fitted prior, which may have a design of its own."""
    data = fitted.observe(fitted.draw_population(prior, rng), prior, rng)[0]
    scale = random_scales(model.likelihood, 1, rng)[0]
    return model.with_data(data, scale * (1 if prior.scale is None else prior.scale[0]))


def bootstrapped(
    solve: Solve, refit: Solve, count: int, workers: Workers, model: Model, seed: Seed
) -> Solution:
    """The plug-in solution, with its errors averaged over the priors that `refit` finds."""
    solution = solve(model, None)
    ((_, fitted, prior),) = solution.posterior.plug_in()
    task = partial(_refitted, refit, model, fitted, prior)
    refits = workers.map(task, seeds(generator(seed), count), "Resampling")
    notes = solution.warnings
    if solution.boundary:
        notes += (
            "Resamples of a prior at its boundary differ too little. Use adjusted intervals.",
        )
    if failed := sum(not converged for _, converged in refits):
        notes += (f"{failed:,} of the {count:,} resamples did not converge, and are kept.",)
    posterior = solution.posterior.averaged_over(stacked([priors for priors, _ in refits]))
    return replace(solution, posterior=posterior, warnings=notes)


def _refitted(
    solve: Solve, model: Model, fitted: Marginal[Any], prior: Priors, seed: int
) -> tuple[Priors, bool]:
    solution = solve(resampled(model, fitted, prior, np.random.default_rng(seed)), None)
    return solution.posterior.hyperposterior(), solution.converged
