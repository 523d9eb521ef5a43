"""A fit of each kind that can be saved.

`python -m tests.io.saved_fits` writes those that the current format's folder lacks, with what
each predicts. Files that are already there stand for users' files, and are never written again.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import ebayes as eb
from ebayes.io.saved import FORMAT
from tests.support import priors_of

FOLDER = Path(__file__).parent / "saved"
_rng = np.random.default_rng(0)
SIMULATED = pd.DataFrame(
    {
        "name": [f"{i:03}" for i in range(16)],
        "x": _rng.uniform(1, 5, 16),
        "zone": list("aaaaaaaabbbbbbbc"),
        "half": list("pq" * 8),
        "y": _rng.standard_t(3, 16) * 2 + 8,
        "z": _rng.normal(0, 2, 16),
        "se": _rng.uniform(0.5, 1.5, 16),
        "hits": _rng.binomial(40, _rng.beta(4, 6, 16)),
        "wins": _rng.binomial(40, _rng.beta(4, 6, 16)),
        "n": _rng.integers(40, 60, 16),
    }
)
SHARED = {"data": SIMULATED, "unit": "name"}
SHORT = {"draws": 200, "tune": 300, "chains": 2, "seed": 0}


def normal(**more):
    return eb.Normal("y", "se", **SHARED, **more)


def binomial(**more):
    return eb.Binomial("hits", "n", **SHARED, **more)


def poisson(**more):
    return eb.Poisson("hits", "n", **SHARED, **more)


def vectors():
    return eb.MultiNormal(["y", "z"], se=["se", "se"], **SHARED)


def proportions():
    return eb.MultiBinomial(["hits", "wins"], ["n", "n"], **SHARED)


FITS = {
    "formula": lambda: eb.fit(normal(mean="~ scale(x) + C(half)")),
    "known-mean": lambda: eb.fit(normal(mean="x", df=20), "quadrature"),
    "ratios": lambda: eb.fit(eb.Normal("x", lower="x / 1.5", upper="x * 1.5", log=True, **SHARED)),
    "correlated": lambda: eb.fit(eb.Normal("y", cov=np.eye(16) + 0.3, **SHARED)),
    "groups": lambda: eb.fit(normal(by="zone")),
    "target": lambda: eb.fit(normal(), "james-stein", target=eb.Target(ratio="x"), savings=0.9),
    "efron-morris": lambda: eb.fit(normal(), "efron-morris"),
    "carter-rolph": lambda: eb.fit(poisson(), "carter-rolph", prior_variance="proportional"),
    "huber": lambda: eb.fit(normal(), "huber"),
    "spline": lambda: eb.fit(normal(), "spline", along="x"),
    "robust": lambda: eb.fit(normal(), interval="robust"),
    "bootstrap": lambda: eb.fit(normal(), interval="bootstrap", resamples=10, seed=0),
    "binomial": lambda: eb.fit(binomial(mean="~ x")),
    "binomial-rule": lambda: eb.fit(binomial(by="half"), "james-stein"),
    "poisson": lambda: eb.fit(poisson(by="half")),
    **{
        prior: lambda prior=prior: eb.fit(normal(prior=prior, mean=8), interval="plug-in")
        for prior in priors_of(eb.Normal)[1:]
    },
    "binomial-npmle": lambda: eb.fit(binomial(prior="npmle")),
    "poisson-npmle": lambda: eb.fit(poisson(prior="npmle")),
    "vectors": lambda: eb.fit(vectors()),
    "vectors-apart": lambda: eb.fit(vectors(), "james-stein"),
    "estimated-errors": lambda: eb.fit(eb.Normal("y", sd="x / 2", n=4, **SHARED)),
    "spread": lambda: eb.fit(poisson(spread="~ x")),
    "known-prior": lambda: eb.fit(normal(mean=8, spread=2)),
    "records": lambda: eb.fit(eb.Normal("y", mean="~ x + (1 | zone)", **SHARED)),
    "levels": lambda: eb.fit(binomial(mean="~ (x || zone) + (1 | half)")),
    "log-normal": lambda: eb.fit(poisson(prior="log-normal")),
    "proportions": lambda: eb.fit(proportions()),
}
SAMPLED = {
    "sampled": lambda: eb.sample(normal(), **SHORT),
    "sampled-groups": lambda: eb.sample(normal(by="half"), **SHORT),
    "sampled-imported": lambda: eb.sample(imported(), **SHORT),
    "sampled-levels": lambda: eb.sample(normal(mean="~ (1 | zone)"), **SHORT),
    "sampled-exact": lambda: eb.sample(proportions(), form="exact", **SHORT),
}
NEW = SIMULATED[::5].assign(y=7.0, x=2.5, hits=11)


def imported():
    from tests.marginals.imported.models import imported_schools  # which loads PyMC

    return imported_schools()


def answers(fit):
    if fit.model.imported:
        return fit.to_frame()[["estimate", "lower", "upper"]].to_numpy()
    new = fit.predict(NEW) if fit.model.rows.columns.keys() != {"y"} else fit.predict(7.0, 1.0)
    columns = ["estimate", "lower", "upper"]
    return np.vstack([fit.to_frame()[columns], new[columns]])


if __name__ == "__main__":
    folder = FOLDER / f"format-{FORMAT}"
    folder.mkdir(parents=True, exist_ok=True)
    for name, make in (FITS | SAMPLED).items():
        if not (folder / f"{name}.nc").exists():
            fit = make()
            fit.save(folder / f"{name}.nc")
            (folder / f"{name}.json").write_text(json.dumps(answers(fit).tolist()) + "\n")
