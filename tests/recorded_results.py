"""The public results of every family, prior and method on one simulated table.

They show that a change which should move no number moves none. After a deliberate correction,
`python -m tests.recorded_results` writes them again, and the difference shows what it moved.
"""

import json
from collections.abc import Mapping
from functools import partial
from pathlib import Path

import numpy as np

import ebayes as eb
from tests.io.saved_fits import NEW, binomial, normal, poisson, proportions, vectors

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
}
CASES = [f"{name} by {method}" for name, (_, methods) in MODELS.items() for method in methods]


def flattened(values, start=""):
    for key, value in values.items():
        if isinstance(value, Mapping):
            yield from flattened(value, f"{start}{key}.")
        elif np.asarray(value).dtype.kind == "f" and np.size(value) < 5:
            yield f"{start}{key}", value


def results(case):
    name, method = case.split(" by ")
    fit = eb.fit(MODELS[name][0](), method, **{"along": "x"} if method == "spline" else {})
    columns, typical = ["estimate", "sd", "lower", "upper"], float(fit.units.estimate.mean())
    found = {
        "units": fit.to_frame()[columns][:3],
        "new units": fit.predict(NEW)[columns][:1],
        "log_marginal": fit.log_marginal,
        "p_above": eb.threshold(fit, typical).p_above[:3],
        "eb_risk": eb.risk_curves(fit, typical**2 / 50).eb_risk,
        **dict(flattened(fit.prior)),
    }
    return {key: [float(f"{x:.7g}") for x in np.ravel(value)] for key, value in found.items()}


if __name__ == "__main__":
    lines = (f"{json.dumps(case)}: {json.dumps(results(case))}" for case in CASES)
    FILE.write_text("{\n" + ",\n".join(lines) + "\n}\n")
