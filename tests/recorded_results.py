"""The public results of every family, prior and method on simulated tables.

They show that a change which should move no number moves none. After a deliberate correction,
`python -m tests.recorded_results` writes them again, and the difference shows what it moved.
"""

import json
from collections.abc import Mapping
from functools import partial
from pathlib import Path

import numpy as np

import ebayes as eb
from tests.io.saved_fits import (
    NEW,
    SHARED,
    binomial,
    imported,
    normal,
    poisson,
    proportions,
    vectors,
)
from tests.marginals.latent_gaussian.panels import MEANS, PANEL, panel_model
from tests.marginals.latent_gaussian.tables import KINDS, TABLE, model

FILE = Path(__file__).parent / "cases/recorded.json"
RULES = ["james-stein", "efron-morris", "carter-rolph", "huber", "spline"]
SHAPES = ["point-normal", "point-laplace", "student-t", "scale-mixture", "npmle"]
COUNTS = ["ml", "moments", "adm", "quadrature", *RULES]
VECTORS = ["em", "reml", "moments", "brier-zacks", "james-stein"]
MODELS = {
    "normal": (normal, ["reml", *COUNTS]),
    "normal, a covariate": (partial(normal, mean="~ x"), ["reml", "quadrature", "james-stein"]),
    "normal, estimated errors": (partial(normal, df=12), ["reml", "quadrature", "james-stein"]),
    "normal, groups": (partial(normal, by="zone"), ["reml", "james-stein"]),
    **{f"normal, {name}": (partial(normal, prior=name), ["ml"]) for name in SHAPES},
    "binomial": (binomial, COUNTS),
    "binomial, npmle": (partial(binomial, prior="npmle"), ["ml", "james-stein"]),
    "poisson": (partial(poisson, per=100), COUNTS),
    "poisson, npmle": (partial(poisson, prior="npmle"), ["ml"]),
    "vectors": (vectors, VECTORS),
    "proportions": (proportions, VECTORS),
    "normal, a column of df": (partial(eb.Normal, "y", "se", df="n", **SHARED), ["reml", "adm"]),
    "normal, a spread": (partial(normal, spread="~ x"), ["reml", "ml"]),
    "poisson, a spread": (partial(poisson, spread="~ x"), ["ml"]),
    "binomial, logit-normal": (partial(binomial, prior="logit-normal"), ["ml"]),
    "poisson, log-normal": (partial(poisson, prior="log-normal"), ["ml"]),
    "from PyMC": (imported, ["ml"]),
    **{f"levels, {kind}": (partial(model, kind), ["reml", "ml"]) for kind in KINDS},
    **{f"one level, {kind}": (partial(model, kind, "~ x + (1 | g)"), ["adm"]) for kind in KINDS},
    **{
        f"panel, {kind}, {mean}": (partial(panel_model, kind, mean), ["reml"])
        for kind in ("estimates", "gamma")
        for mean in MEANS
    },
}
CASES = [f"{name} by {method}" for name, (_, methods) in MODELS.items() for method in methods]


def flattened(values, start=""):
    for key, value in values.items():
        if isinstance(value, Mapping):
            yield from flattened(value, f"{start}{key}.")
        elif np.asarray(value).dtype.kind == "f" and np.size(value) < 5:
            yield f"{start}{key}", value


def mixed(table):
    """Two weighted means of each column, which any one row would move."""
    return np.random.default_rng(0).dirichlet(np.ones(len(table)), 2) @ table.to_numpy()


def results(case):
    name, method = case.split(" by ")
    fit = eb.fit(MODELS[name][0](), method, **{"along": "x"} if method == "spline" else {})
    columns, typical = ["estimate", "sd", "lower", "upper"], float(fit.units.estimate.mean())
    units = fit.to_frame()[columns]
    assert "estimate" in repr(fit)
    assert "estimate" in fit._repr_html_()
    found = {
        "units": units[:3],
        "all units": mixed(units),
        "log_marginal": fit.log_marginal,
        "p_above": eb.threshold(fit, typical).p_above[:3],
        **{f"effects of {key}": mixed(table[columns]) for key, table in fit.effects.items()},
        **dict(flattened(fit.prior)),
    }
    if not fit.model.imported:
        new = PANEL[:2].assign(year=2009) if "panel" in name else TABLE[:2] if fit.effects else NEW
        found["new units"] = fit.predict(new)[columns][:1]
        found["eb_risk"] = eb.risk_curves(fit, typical**2 / 50).eb_risk
    return {key: [float(f"{x:.7g}") for x in np.ravel(value)] for key, value in found.items()}


if __name__ == "__main__":
    lines = (f"{json.dumps(case)}: {json.dumps(results(case))}" for case in CASES)
    FILE.write_text("{\n" + ",\n".join(lines) + "\n}\n")
