"""One simulated table with nested and crossed groups, and a model of each kind for it."""

import numpy as np
import pandas as pd
from scipy.special import expit

import ebayes as eb


def simulated(size=150, seed=0):
    rng = np.random.default_rng(seed)
    g, h, x = rng.integers(15, size=size), rng.integers(6, size=size), rng.normal(size=size)
    effects = rng.multivariate_normal([0.3, 0.5], [[0.6, 0.15], [0.15, 0.25]], 15)[g]
    eta = effects[:, 0] + effects[:, 1] * x + rng.normal(0, 0.6, 6)[h]
    own, n = eta + rng.normal(0, 0.5, size), rng.integers(1, 30, size)
    table = pd.DataFrame({"g": g, "h": h, "top": g // 3, "x": x, "n": n, "se": n**-0.5})
    return table.assign(
        y=rng.normal(own, table.se),
        hits=rng.binomial(n, expit(own)),
        events=rng.poisson(n * np.exp(own) / 4),
        yes=rng.binomial(1, expit(eta)),
    )


TABLE = simulated()
KINDS = {
    "records": lambda **more: eb.Normal("y", **more),
    "estimates": lambda **more: eb.Normal("y", "se", **more),
    "single trials": lambda **more: eb.Binomial("yes", 1, **more),
    "beta": lambda **more: eb.Binomial("hits", "n", **more),
    "logit-normal": lambda **more: eb.Binomial("hits", "n", prior="logit-normal", **more),
    "gamma": lambda **more: eb.Poisson("events", "n", **more),
    "log-normal": lambda **more: eb.Poisson("events", "n", prior="log-normal", **more),
    "no spread": lambda **more: eb.Poisson("events", "n", prior="none", **more),
}


def model(kind, mean="~ x + (x | g) + (1 | h)", data=TABLE, **more):
    return KINDS[kind](data=data, mean=mean, **more)


def dense(fit):
    """X, Z and the effects' covariance as whole matrices, from the table and the fitted prior."""
    from scipy.linalg import block_diag

    table, columns, blocks = fit.model.rows.frame, [], []
    for key, own in fit.prior["levels"].items():
        sd = np.array(list(own["sd"].values()))
        for label in table[key].unique():
            columns += [(table[key] == label) * table.get(term, 1.0) for term in own["sd"]]
            blocks.append(own.get("correlation", np.eye(len(sd))) * np.outer(sd, sd))
    x = np.column_stack([table.get(term, np.ones(len(table))) for term in fit.prior["coef"]])
    return x, np.column_stack(columns), block_diag(*blocks)
