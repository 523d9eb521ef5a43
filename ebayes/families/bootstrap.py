"""Intervals by the parametric bootstrap of Laird and Louis (1987)."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ebayes.core.arrays import Seed
from ebayes.core.errors import generator
from ebayes.core.model import Model
from ebayes.core.priors import Priors, stacked
from ebayes.core.solution import Solution
from ebayes.core.workers import Workers, seeds

Solve = Callable[[Model, Seed], Solution]


def resampled(model: Model, fitted: Model, prior: Priors, rng: np.random.Generator) -> Model:
    """`model` with data drawn afresh from a fitted prior, which may have a design of its own."""
    truth = fitted.draw_population(prior, rng)
    return model.with_data(
        model.simulate(truth, prior, rng)[0],
        model.simulate_scale(1, rng)[0] * (1 if prior.scale is None else prior.scale[0]),
    )


def bootstrapped(solve: Solve, count: int, workers: Workers, model: Model, seed: Seed) -> Solution:
    """The plug-in solution, with its errors averaged over the priors of refits."""
    solution = solve(model, None)
    ((_, fitted, prior),) = solution.posterior.plug_in()
    task = partial(_refitted, solve, model, fitted, prior)
    found = workers.map(task, seeds(generator(seed), count), "Resampling")
    notes = solution.warnings
    if solution.boundary:
        notes += (
            "Resamples of a prior at its boundary differ too little. Use adjusted intervals.",
        )
    if failed := sum(not converged for _, converged in found):
        notes += (f"{failed:,} of the {count:,} resamples did not converge, and are kept.",)
    posterior = solution.posterior.believing(stacked([priors for priors, _ in found]))
    return replace(solution, posterior=posterior, warnings=notes)


def _refitted(
    solve: Solve, model: Model, fitted: Model, prior: Priors, seed: int
) -> tuple[Priors, bool]:
    solution = solve(resampled(model, fitted, prior, np.random.default_rng(seed)), None)
    return solution.posterior.priors(), solution.converged
