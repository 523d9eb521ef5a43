"""A small simulated model of each kind, for which that kind is the truth."""

import numpy as np
import pandas as pd
from scipy.special import expit

import ebayes as eb

K = 24
rng = np.random.default_rng(0)
TABLE = pd.DataFrame({"x": rng.normal(size=K), "se": rng.uniform(0.5, 1.5, K)})
TABLE["g"], TABLE["half"], TABLE["n"] = np.arange(K) % 6, np.repeat(["a", "b"], K // 2), 400
TABLE["name"] = [f"u{i}" for i in range(K)]
TABLE["y"] = rng.normal(30 + TABLE.x, np.hypot(2, TABLE.se))
TABLE["nested"] = TABLE.y + rng.normal(0, 3, 6)[TABLE.g]
TABLE["gappy"] = TABLE.y.where(TABLE.index != 3)
TABLE["count"] = rng.binomial(400, expit(rng.normal(-1 + 0.2 * TABLE.x, 0.3)))
TABLE["other"] = rng.binomial(400, expit(rng.normal(0, 0.3, K)))
TABLE["second"] = rng.normal(0.5 * TABLE.y, 1.5)
COV = 0.4 ** np.abs(np.subtract.outer(range(K), range(K))) * np.outer(TABLE.se, TABLE.se)
own = {"data": TABLE, "unit": "name"}

ONE_LEVEL = {
    "estimates": eb.Normal("y", "se", **own),
    "regression": eb.Normal("gappy", "se", mean="~ x", **own),
    "known mean": eb.Normal("y", "se", mean=30, **own),
    "estimated scale": eb.Normal("y", "se", df=20, mean="~ x", **own),
    "correlated": eb.Normal("y", cov=COV, df=60, **own),
    "binomial": eb.Binomial("count", "n", mean="~ x", **own),
    "poisson": eb.Poisson("count", "n", per=100, **own),
    "student-t": eb.Normal("y", "se", prior="student-t", **own),
    "point-normal": eb.Normal("y", "se", prior="point-normal", **own),
    "npmle": eb.Poisson("count", "n", prior="npmle", **own),
    "vectors": eb.MultiNormal(["y", "second"], ["se", "se"], mean="~ x", **own),
    "missing cells": eb.MultiNormal(["gappy", "second"], cov=np.eye(2) + 0.2, **own),
    "proportions": eb.MultiBinomial(["count", "other"], 400, **own),
}
MODELS = ONE_LEVEL | {
    "estimated errors": eb.Normal("y", sd="se * 2", n=4, **own),
    "spread": eb.Normal("gappy", "se", spread="~ x", **own),
    "spread of counts": eb.Binomial("count", "n", spread="~ x", **own),
    "known spread": eb.Poisson("count", "n", spread=0.1, **own),
    "groups": eb.Normal("y", "se", by="half", mean="~ x", **own),
    "records": eb.Normal("nested", mean="~ x + (x | g)", **own),
    "nested estimates": eb.Normal("nested", "se", mean="~ (1 | g)", **own),
    "nested counts": eb.Poisson("count", "n", mean="~ (1 | g)", **own),
    "logit-normal": eb.Binomial("count", "n", mean="~ (1 | g)", prior="logit-normal", **own),
}
