"""`standardize`: each group against what its own rows would have shown in a typical group."""

from typing import Any

import numpy as np
import pandas as pd

from ebayes.core.result import Fit
from ebayes.core.tables import annotated
from ebayes.data.errors import InputError, check_choice, generator
from ebayes.inference.linear import check_one_prior, fitted_part
from ebayes.inference.sums import by_group, in_order
from ebayes.numerics.arrays import Array, Seed, blocks


def standardize(fit: Fit, of: str | None = None, *, seed: Seed = 0) -> pd.DataFrame:
    """Indirect standardisation, as hospitals and schools are profiled.

    Parameters
    ----------
    of
        A grouping term; by default the largest.

    Returns
    -------
    For each group, its number of `rows`, and three totals over them: `observed`; `expected`, with
    every term but its own effect; and `predicted`, with that too. `ratio` is predicted over
    expected, with the limits `lower` and `upper`. For an outcome that can be negative, the
    `difference` between the two, for each row, takes its place. `observed_sd` is how far the
    observed total would vary by chance alone, which `plot_funnel` needs.
    """
    check_one_prior(fit, "standardize")
    model, rng = fit.model, generator(seed)
    keys = [level.key for level in model.design.levels if not level.mix]
    if not keys:
        raise InputError("standardize needs groups. Add a term such as (1 | hospital) to the mean.")
    key = check_choice("grouping term", keys[0] if of is None else of, keys, "`of=`")
    term = [level.key for level in model.design.levels].index(key)
    (marginal, point, _), level = fitted_part(fit), model.design.levels[term]
    system, used = marginal.system, np.flatnonzero(model.informative)
    codes, labels = in_order(level.labels[level.codes[used]])
    sizes = np.ones(len(model)) if model.size is None else model.size
    members, counts = by_group(codes, sizes[used], len(labels)), np.bincount(codes)
    is_ratio = model.support[0] >= 0 or bool(np.all(model.observed[used] > 0))

    def means(fitted: Any, latent: Array, with_effect: bool) -> Array:
        """Each row's, for each column of the latent vector."""
        latent = latent.copy()
        latent[system.shared] = 0
        latent[system.effects[term]] *= with_effect
        eta = system.offset + fitted.eta(latent).T
        is_on_link = model.prior.has_spread and not model.prior.conjugate
        nodes = np.sqrt(3 * fitted.mode.phi * fitted.rows.ratio * is_on_link)
        if not is_on_link:
            return np.asarray(fitted.rows.expected(eta, fitted.mode.phi)[:, used])
        each = (fitted.rows.expected(eta + side * nodes, fitted.mode.phi) for side in (-1, 0, 1))
        return np.asarray(np.average([*each], 0, [1, 4, 1])[:, used])

    def measure(fitted: Any, latent: Array) -> tuple[Array, Array, Array]:
        expected, predicted = (members @ means(fitted, latent, side).T for side in (False, True))
        gaps = predicted / expected if is_ratio else (predicted - expected) / counts[:, None]
        return expected, predicted, gaps

    fitted = marginal.under(point)
    expected, predicted, estimate = (part[:, 0] for part in measure(fitted, fitted.mean))
    wide, draws = marginal.under(fit.internal.posterior.hyperposterior().summarized()), []
    for at in blocks(int(np.clip(20_000_000 // len(model), 1000, 4000)), len(model), 1 << 20):
        moves = wide.moves @ rng.standard_normal((wide.moves.shape[1], count := at.stop - at.start))
        draws.append(measure(wide, wide.mean + wide.noise(count, rng) + moves)[2])
    lower, upper = np.quantile(np.hstack(draws), [(1 - fit.level) / 2, (1 + fit.level) / 2], axis=1)
    typical = fit.internal["estimate"].copy()
    typical[used] = means(fitted, fitted.mean, False)[0]
    variance = model.likelihood.noise_sd(typical) ** 2 + _own_variance(model, point, typical)
    columns = {
        "rows": counts,
        "observed": np.bincount(codes, model.likelihood.y[used]),
        "expected": expected,
        "predicted": predicted,
        "ratio" if is_ratio else "difference": estimate,
        "lower": np.minimum(lower, estimate),
        "upper": np.maximum(upper, estimate),
        "observed_sd": np.sqrt(members.power(2) @ variance[used]),
    }
    table, norm = pd.DataFrame(columns, labels.rename(key)), float(is_ratio)
    summary = (
        f"Of {len(table):,} groups, {np.sum(table['lower'] > norm):,} are clearly above what is "
        f"expected of their rows, and {np.sum(table['upper'] < norm):,} below."
    )
    # With a variance that goes as the mean to the power b, ratio^(1 − b/2) has a steady one.
    at_mean, below = (
        members.power(2) @ (model.likelihood.noise_sd(typical * r) ** 2)[used] for r in (1, 0.99)
    )
    growth = np.log(at_mean.sum() / below.sum()) / -np.log(0.99) if is_ratio else 0
    return annotated(table, summary, power=float(np.clip(1 - growth / 2, 0.25, 1.5)))


def _own_variance(model: Any, point: Any, mean: Array) -> Array:
    """That of the rows' true values about their mean, roughly."""
    spread = float(point.spread[0])
    if model.likelihood.is_normal or not spread:
        return np.full(len(mean), spread)
    if model.support[1] != 1:
        return mean**2 * (spread if model.prior.conjugate else np.expm1(spread))
    share = spread / (1 + spread) if model.prior.conjugate else mean * (1 - mean) * spread
    return np.asarray(mean * (1 - mean) * share * (1 - 1 / np.maximum(model.size, 1)))
