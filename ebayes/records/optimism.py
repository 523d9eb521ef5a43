"""How far a prediction rule's error on its own data understates the truth (Efron 1979)."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ebayes.core.progress import shows
from ebayes.data.errors import InputError, check_count, generator
from ebayes.numerics.arrays import Array, Seed

Rule = Callable[[Array, Any], Callable[[Array], Any]]


def linear_discriminant(x: Array, y: Any) -> Callable[[Array], Any]:
    """Assigns a point to the class whose mean is nearest, under the pooled covariance."""
    classes, class_codes = np.unique(y, return_inverse=True)
    means = np.array([x[class_codes == c].mean(axis=0) for c in range(len(classes))])
    weights = np.linalg.pinv((x - means[class_codes]).T @ (x - means[class_codes])) @ means.T
    return lambda new: classes[(new @ weights - np.diag(means @ weights) / 2).argmax(axis=1)]


@shows("Summarising")
def optimism(
    x: Any,
    y: Any,
    rule: Rule = linear_discriminant,
    *,
    loss: Callable[[Any, Any], Any] | None = None,
    resamples: int = 200,
    seed: Seed = None,
) -> dict[str, float]:
    """The `apparent` error of a rule, and what to add to it by `cross_validation` or `bootstrap`.

    Parameters
    ----------
    x, y
        Predictors, a row for each case, and outcomes.
    rule
        A function of (x, y) that returns a function which predicts from new x.
    loss
        A function of outcomes and predictions, such as their squared difference. By default the
        outcomes are classes, a wrong one costs one, and each class is resampled apart.
    """
    x, y, rng = np.asarray(x, dtype=float), np.asarray(y), generator(seed)
    if y.ndim != 1 or len(x) != len(y) or len(y) < 4 or not np.isfinite(x).all():
        raise InputError("Give four or more cases, each with a finite row of `x=` and one `y=`.")
    x, cases = x.reshape(len(y), -1), np.arange(len(y))
    strata = [cases[y == name] for name in np.unique(y)] if loss is None else [cases]
    if min(map(len, strata)) < 2:
        raise InputError("A class of `y=` has only one case. For numbers, give a `loss=`.")

    def losses(chosen: Any) -> Array:
        predicted = rule(x[chosen], y[chosen])(x)
        return np.asarray((loss or np.not_equal)(y, predicted), dtype=float)

    apparent, gaps = float(losses(cases).mean()), []
    held_out = np.mean([losses(cases != i)[i] for i in cases])
    for _ in range(check_count("resamples", resamples, 10)):
        chosen = np.concatenate([rng.choice(part, len(part)) for part in strata])
        resampled_losses = losses(chosen)
        gaps.append(resampled_losses.mean() - resampled_losses[chosen].mean())
    return {
        "apparent": apparent,
        "cross_validation": float(held_out - apparent),
        "bootstrap": float(np.mean(gaps)),
        "bootstrap_se": float(np.std(gaps, ddof=1) / len(gaps) ** 0.5),
    }
