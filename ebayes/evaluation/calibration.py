"""Simulation-based calibration of a twin and its sampler (Talts and others 2018)."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ebayes.bayes import compat
from ebayes.core.model import Model, check_model, known_spread
from ebayes.core.priors import Priors
from ebayes.core.progress import shows
from ebayes.core.tables import annotated
from ebayes.core.workers import Workers, seeds
from ebayes.data.errors import InputError, check_choice, check_count, generator
from ebayes.fitting.by_name import run
from ebayes.fitting.twins import twin_of
from ebayes.hyper.importance import UNTRUSTED
from ebayes.marginals.registry import join, pairing
from ebayes.marginals.vector_normal.binomial import VectorBinomial
from ebayes.numerics.arrays import Array, Seed


@shows("Calibrating")
def calibrate(
    model: Model,
    *,
    full: str = "pymc",
    runs: int = 100,
    hyperprior: Any = "default",
    seed: Seed = None,
    jobs: int = 1,
    client: Any = None,
    progress: bool | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Draw a prior from the hyperprior and data from that, sample, and rank the truth in the draws.

    If the twin and its sampler are right, those ranks are uniform. The hyperprior is scaled to
    the model's own data once, and then held fixed. `options` are those of `sample`. With
    `full="quadrature"`, that takes the sampler's place.

    Returns
    -------
    A row for each parameter of the prior and for the first unit: the `coverage` of its central
    90% interval with that share's error, and the `p_value` of a test that the ranks are uniform.
    """
    from scipy.stats import kstest

    check_model(model, "calibrate")
    check_choice("way to do full Bayes", full, ("pymc", "quadrature"))
    marginal, rng = join(model), generator(seed)
    fixed = marginal.hyperprior(hyperprior)
    runs = check_count("runs", runs, 10)
    if fixed.sd_flat or fixed.coef_flat:
        raise InputError(
            "Nothing can be drawn from a flat hyperprior. Give a proper `hyperprior=`."
        )
    if model.grouped or model.likelihood.scale_df is not None:
        raise InputError(
            "Calibration is for one prior and known errors. Leave out `by=` and `df=`."
        )
    if known_spread(model) is not None:
        raise InputError("Calibration is for a prior that is fitted. Leave out `spread=`.")
    compat.load()
    import pymc as pm

    exact = check_choice("form", options.get("form", "marginal"), pairing(model).forms) == "exact"
    # The other twins of vectors of proportions are normal ones, whose data are the angles.
    model = marginal.working.model if isinstance(marginal, VectorBinomial) and not exact else model
    twin = twin_of(model, fixed)
    built = twin.build("exact" if exact else "marginal", for_sampler=True)
    variables = [*built.free_RVs, *built.deterministics]
    with compat.in_double_precision():
        draws = pm.draw(variables, runs, random_seed=rng, mode="FAST_COMPILE")
    raw = {variable.name: values for variable, values in zip(variables, draws, strict=True)}
    # The exact twin has tails of its own near 0 and 1, so its true values must come from it.
    priors, truths = twin.priors(raw), raw["theta"] if exact else [None] * runs
    sampler = {"draws": 500, "tune": 500, "chains": 2} if full == "pymc" else {}
    settings = {"method": full, "hyperprior": fixed, **sampler, **options}
    items = [(priors.take(slice(i, i + 1)), truths[i], s) for i, s in enumerate(seeds(rng, runs))]
    by_run = Workers(jobs, client, progress).map(
        partial(_ranks, twin, settings), items, "Calibrating"
    )

    ranks = np.array([values for values, _ in by_run]).T
    coverage = np.mean(np.abs(ranks - 0.5) < 0.45, axis=1)
    table = pd.DataFrame(
        {
            "parameter": [*twin.monitored(priors), f"theta[{model.rows.name(0)}]"],
            "coverage": coverage,
            "coverage_se": (0.9 * 0.1 / runs) ** 0.5,
            "p_value": kstest(ranks, "uniform", axis=1).pvalue,
        }
    )
    good = table["p_value"].min() * len(table) > 0.01  # Bonferroni's bound
    summary = f"Over {runs:,} simulated data sets the ranks " + (
        "are as uniform as they should be." if good else "are not uniform: do not trust this twin."
    )
    failed = sum(not converged for _, converged in by_run)
    fault = "The sampler did not converge" if full == "pymc" else UNTRUSTED
    notes = [f"{fault} in {failed:,} runs, which are kept."] * (failed > 0)
    return annotated(table, summary, notes)


def _ranks(twin: Any, options: Any, item: tuple[Priors, Any, int]) -> tuple[Array, bool]:
    model, prior, rng = twin.model, item[0], np.random.default_rng(item[2])
    truth = twin.marginal.draw_population(prior, rng) if item[1] is None else item[1].reshape(1, -1)
    full = run(model.with_data(twin.marginal.observe(truth, prior, rng)[0]), options, rng)
    true = [*twin.monitored(prior).values(), truth[:, 0]]
    first = full.internal.posterior.draw(1000, rng, np.zeros(1, np.intp))[:, 0]
    priors = full.internal.posterior.hyperposterior()
    if full.method == "quadrature":  # whose points have weights
        priors = full.internal.posterior.drawn_priors(1000, rng)
    drawn = [*twin.monitored(priors).values(), first]
    # Ties, as at a point mass, take a random place among themselves.
    pairs = zip(drawn, true, strict=True)
    ranks = [np.mean(d < x) + rng.random() * np.mean(d == x) for d, x in pairs]
    return np.array(ranks), full.converged
