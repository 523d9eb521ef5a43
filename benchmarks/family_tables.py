"""One simulated table, with an outcome for each family and each change to it."""

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr


def outcomes(rng, eta, x):
    """For each kind of model: its outcome, each row's true mean, and its arguments."""
    size, rate, share = len(eta), np.exp(eta + 1), expit(eta)
    weights, is_extra = 1 + np.arange(size) % 4, rng.random(size) < expit(x / 2 - 1)
    kept, cuts = 1 - expit(x / 2 - 1), np.array([-1.5, 0, 0.8, 2.5])[:, None]
    above_zero = truncated_poisson(rng, rate)
    positive = rate / -np.expm1(-rate)
    return {
        "student": (100 + 20 * (eta + rng.standard_t(3, size)), 100 + 20 * eta, {}),
        "gamma": (rng.gamma(3, rate / 3), rate, {}),
        "beta": (rng.beta(8 * share, 8 * (1 - share)), share, {}),
        "negative-binomial": (rng.poisson(rng.gamma(2, rate / 2)), rate, {}),
        "ordinal": (
            1 + (eta + rng.logistic(size=size) > cuts).sum(axis=0),
            1 + expit(eta - cuts).sum(axis=0),
            {},
        ),
        "normal, weights": (rng.normal(eta, weights**-0.5), eta, {"weights": "w"}),
        "normal, dispersion": (rng.normal(eta, np.exp(x / 3)), eta, {"dispersion": "~ x"}),
        "normal, log link": (rng.normal(rate, 0.7), rate, {"link": "log"}),
        "binomial, probit": (rng.binomial(1, ndtr(eta)), ndtr(eta), {"link": "probit"}),
        "poisson, zeros": (rng.poisson(rate) * ~is_extra, rate * kept, {"zero": "~ x"}),
        "poisson, truncated": (above_zero, positive, {"truncated": True}),
        "gamma, zeros": (rng.gamma(3, rate / 3) * ~is_extra, rate * kept, {"zero": "~ x"}),
    }


def truncated_poisson(rng, rate):
    """The time of the first event, given that there is one; and then the events after it."""
    first = -np.log1p(rng.random(len(rate)) * np.expm1(-rate))
    return 1 + rng.poisson(rate - first)


def simulated(kind, rng, groups=12, size=12, sd=0.6):
    """The table, the model's arguments, and the groups' true effects."""
    g, x = np.arange(groups * size) // size, rng.normal(size=groups * size)
    effects = rng.normal(0, sd, groups)
    y, mean, arguments = outcomes(rng, 0.4 * x + effects[g], x)[kind]
    table = pd.DataFrame({"y": y, "mean": mean, "x": x, "g": g, "w": 1 + np.arange(len(g)) % 4})
    table = table.assign(h=rng.integers(5, size=len(g)), t=np.arange(len(g)) % size)
    return table, {"family": kind.split(",")[0], **arguments}, effects


KINDS = list(outcomes(np.random.default_rng(0), np.zeros(2), np.zeros(2)))
