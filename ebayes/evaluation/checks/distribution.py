"""Tests of the LOO-PIT values, whose normal scores are standard normal if the model is right."""

import numpy as np
from scipy import stats
from scipy.special import ndtr, ndtri

from ebayes.core.model import Model
from ebayes.evaluation.checks.parts import Check, by_p_value
from ebayes.evaluation.checks.pit import LeftOut, normal_scores
from ebayes.evaluation.checks.shape import LEAST_ROWS, offered
from ebayes.numerics.arrays import Array


def dependence(model: Model, tested: LeftOut) -> list[Check]:
    """Whether the true values, or their spread, go with the precision of the data."""
    x, z = tested.noisiness, ndtri(tested.pit)
    if not x.any() or len(z) < LEAST_ROWS:
        return []
    counts = model.size is not None
    column = model.likelihood.arguments[1] if counts else "se"
    what, noisy = ("size", "Small") if counts else ("error", "Noisy")
    r, p_value = _correlation(normal_scores(z), x)
    level = by_p_value(
        f"true values against {what}",
        p_value,
        f"{noisy} units have {'higher' if r > 0 else 'lower'} true values than the others, so they "
        f"are pulled towards the wrong mean. Add log({column}) to `mean=`.",
    )
    # The second test weighs each unit by how much it shows of the prior, as the score test of a
    # trend in the log variance does.
    spread, shown = z**2, tested.reliability
    tests = [_correlation(spread, x)]
    if shown.any():
        tests.append(_correlation(spread, shown * (x - shown**2 @ x / (shown @ shown))))
    r, p_value = min(tests, key=lambda test: test[1])
    cure = f"Sort the units into a few bands of {what}, and give those as `by=`."
    if _takes_spread(model):
        cure = f"Give `spread=` the formula '~ log({column})', or add that term to it."
    return [
        level,
        by_p_value(
            f"spread against {what}",
            min(len(tests) * p_value, 1),
            f"The true values of {noisy.lower()} units vary {'more' if r > 0 else 'less'} than the "
            f"others', so one spread does not suit all and some intervals are too narrow. {cure}",
        ),
    ]


def _takes_spread(model: Model) -> bool:
    plain = all(model.likelihood.options.get(key) is None for key in ("cov", "df"))
    has_spread = model.prior.has_spread if model.design.is_latent else model.prior.conjugate
    return plain and has_spread and model.rows.width == 1


def _correlation(first: Array, second: Array) -> tuple[float, float]:
    if not np.ptp(first) or np.ptp(second) < 1e-9:
        return 0.0, 1.0
    test = stats.pearsonr(first, second)
    return float(test.statistic), float(test.pvalue)


def zeros(model: Model, tested: LeftOut) -> list[Check]:
    likelihood = model.likelihood
    if model.size is None and (likelihood.is_latent or not likelihood.is_discrete):
        return []
    cure = " If the zeros are real, give `prior=` npmle." if offered(model, ["npmle"]) else ""
    if not model.prior.has_spread and not likelihood.response.has_zeros:
        cure = " If the zeros are real, give `zero=` a formula such as '~ 1', with `formula=`."
    observed, expected, variance = tested.zeros
    # In square roots, since a small number of zeros is skewed.
    gap = 2 * (np.sqrt(observed) - np.sqrt(expected + 0.5))
    return [
        by_p_value(
            "excess zeros",
            ndtr(-gap * np.sqrt((expected + 0.5) / (variance + 0.5))),
            f"{observed:,.0f} counts are zero where the fit expects {expected:,.1f}. Leave out "
            f"units that could have no events, or that did not report.{cure}",
        )
    ]


def dispersion(model: Model, tested: LeftOut) -> Check:
    z = ndtri(tested.pit)
    ratio, low = np.mean(z**2), stats.chi2.cdf(z @ z, len(z))
    if ratio < 1:
        cure = (
            "Check that the errors are not overstated, and that units share no data."
            if model.size is None
            else "Check that the counts are raw ones, not rounded, capped or smoothed."
        )
    elif not model.prior.has_spread and not model.likelihood.noise:
        cure = "Give each row a spread of its own, with `prior=` beta."
        if model.support[1] > 1:
            cure = "Give `family=` negative-binomial, or each row a spread with `prior=` gamma."
    else:
        cure = "Check any known `mean=`, and give any `hyperprior=` a larger scale."
    advice = f"The data have {ratio:.2f} times the variance that the fit predicts. {cure}"
    return by_p_value("dispersion", 2 * min(low, 1 - low), advice)


def calibration(tested: LeftOut) -> Check:
    z = ndtri(tested.pit)
    inside, side = np.mean(np.abs(tested.pit - 0.5) < 0.25), "above" if z.mean() > 0 else "below"
    return by_p_value(
        "calibration by LOO-PIT",
        stats.kstest(tested.pit, "uniform").pvalue,
        f"Units that are left out are not predicted well: {inside:.0%} fall in their 50% "
        f"intervals, and {np.mean(z * z.mean() > 0):.0%} lie {side} their medians. Mend any other "
        "check that fails first; then try other formulas in `mean=` with cross-validation.",
    )
