"""The models of levels.json and maps.json, and what NUTS gives for each.

`python -m tests.nuts_results` samples them again, in about ten minutes, and writes nuts.json.
"""

import json
from importlib.metadata import version

import numpy as np
import pandas as pd

import ebayes as eb
from tests.support import ROOT

PATH = ROOT / "tests/cases/nuts.json"
CASES = {
    name: case
    for file in ("levels.json", "maps.json")
    for name, case in json.loads((ROOT / "tests/cases" / file).read_text()).items()
    if name != "sleep_slopes_ml"  # the same model as sleep_slopes
}
_FOLDERS = ("tests/cases/levels", "tests/cases/maps", "ebayes/datasets")
_FAMILIES = {"estimate": eb.Normal, "successes": eb.Binomial, "count": eb.Poisson}
_AS_SD = {"variance": 0.5, "noise_sd": 1, "shape": -0.5}


def _file(name):
    return next(path for folder in _FOLDERS if (path := ROOT / folder / name).exists())


def model_of(name):
    case = CASES[name]
    given = dict(zip((flag[2:] for flag in case["args"][::2]), case["args"][1::2], strict=True))
    given = {key: value for key, value in given.items() if key not in ("method", "nodes")}
    if given.get("trials") == "1":
        given["trials"] = 1
    if "neighbours" in given:
        given["neighbours"] = _file(given["neighbours"])
    first = next(key for key in _FAMILIES if key in given)
    return _FAMILIES[first](given.pop(first), data=pd.read_csv(_file(case["file"])), **given)


def figures(prior, effects):
    """The mean and the sd of each effect and coefficient, and the limits of each variance."""
    moments = [table[["estimate", "sd"]].to_numpy() for table in effects.values()]
    moments.append(np.array([[*prior["coef"].values()], [*prior["coef_se"].values()]]).T)
    limits = []
    for level in prior.get("levels", {}).values():
        limits += [(level["sd_lower"][term], level["sd_upper"][term]) for term in level["sd"]]
        if "rho" in level:
            limits.append((level["rho_lower"], level["rho_upper"]))
        if "correlation" in level:
            limits.append((level["correlation_lower"][0, 1], level["correlation_upper"][0, 1]))
    for key, power in _AS_SD.items():
        if key in prior:
            limits.append(sorted(prior[f"{key}_{side}"] ** power for side in ("lower", "upper")))
    mean, sd = np.vstack(moments).T
    return {"mean": mean, "sd": sd, "limits": np.array(limits)}


def gaps(fit, expected):
    """The largest: of a mean in sds, of an sd as a share, and of a limit over the interval."""
    ours, theirs = figures(fit.prior, fit.effects), {k: np.array(v) for k, v in expected.items()}
    widths = np.ptp(theirs["limits"], axis=1, keepdims=True)
    return (
        np.max(np.abs(ours["mean"] - theirs["mean"]) / theirs["sd"]),
        np.max(np.abs(ours["sd"] / theirs["sd"] - 1)),
        np.max(np.abs(ours["limits"] - theirs["limits"]) / widths),
    )


def write(results):
    digits = np.vectorize(lambda value: float(f"{value:.6g}"))
    made = {name: version(name) for name in ("pymc", "nutpie")} | {"draws": 16_000}
    lines = [f' "made with": {json.dumps(made)}']
    for name, parts in results.items():
        lines.append(f' "{name}": {json.dumps({k: digits(v).tolist() for k, v in parts.items()})}')
    PATH.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    fits = ((name, eb.sample(model_of(name), draws=4000, seed=1)) for name in CASES)
    write({name: figures(fit.prior, fit.effects) for name, fit in fits})
