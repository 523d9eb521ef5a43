"""Whether to trust the chains, unrounded, and what to do if not.

Where the units are drawn exactly given the hyperparameters, only those need checking.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ebayes.bayes import compat
from ebayes.data.errors import counted
from ebayes.numerics.arrays import Array

_MORE_DRAWS = "Sample again with more `draws=`."


def measure(draws: Mapping[str, Array], stats: xr.Dataset) -> dict[str, Any]:
    """The worst value of each diagnostic, and each parameter's own under `parameters`.

    `mcse` is the Monte Carlo error of the posterior mean, in posterior standard deviations.
    """
    arviz = compat.load()
    values = np.stack(list(draws.values()), axis=-1)
    sd = values.std(axis=(0, 1))
    values = (values - values.mean(axis=(0, 1))) / np.where(sd > 0, sd, 1)
    if len(values) == 1:  # R-hat compares chains, so one chain is cut in two
        values = values[0, values.shape[1] % 2 :].reshape(2, -1, len(draws))
    chains = xr.Dataset({"x": (("chain", "draw", "parameter"), values)})
    with np.errstate(all="ignore"):
        # ArviZ's own `mcse` and `bfmi` would spend half a second on compiling a variance.
        energy = stats["energy"].to_numpy()
        bfmi = np.nan_to_num(np.mean(np.diff(energy) ** 2, axis=1) / energy.var(axis=1, ddof=1))
        mcse = values.std(axis=(0, 1), ddof=1) / arviz.ess(chains, method="mean")["x"] ** 0.5
        table = {
            "r_hat": arviz.rhat(chains)["x"].fillna(np.inf),
            "ess_bulk": arviz.ess(chains, method="bulk")["x"].fillna(0),
            "ess_tail": arviz.ess(chains, method="tail", prob=(0.05, 0.95))["x"].fillna(0),
            "mcse": mcse.fillna(np.inf),
        }
    parameters = {
        name: {key: float(column[i]) for key, column in table.items()}
        for i, name in enumerate(draws)
    }
    figures = {"divergences": int(stats["diverging"].sum()), "bfmi": float(np.min(bfmi))}
    return worst(list(parameters.values())) | figures | {"parameters": parameters}


def worst(parts: list[Mapping[str, Any]]) -> dict[str, Any]:
    rules = {"r_hat": max, "ess_bulk": min, "ess_tail": min, "mcse": max}
    rules |= {"divergences": sum, "bfmi": min}  # type: ignore[dict-item]
    return {
        key: rule(part[key] for part in parts) for key, rule in rules.items() if key in parts[0]
    }


def converged(figures: Mapping[str, Any], draws: int) -> bool:
    enough = min(figures["ess_bulk"], figures["ess_tail"]) >= 50
    return bool(figures["r_hat"] <= 1.05 and enough and figures["divergences"] <= 0.01 * draws)


def advice(figures: Mapping[str, Any]) -> tuple[str, ...]:
    return tuple(text for _, _, ok, text in checks(figures) if not ok)


def checks(
    figures: Mapping[str, Any], imported: bool = False
) -> list[tuple[str, float, bool, str]]:
    """Each one's name and value, whether that is fine, and if not what to do.

    The thresholds are those of Vehtari and others (2021), and of Betancourt (2016) for BFMI.
    """
    other = (
        "write the model's effects in non-centred form"
        if imported
        else "use the method quadrature, which does not sample"
    )
    lighter = "Give the spreads priors" if imported else "Give a `hyperprior=`"
    rows = [
        (
            "R-hat, largest",
            value := figures["r_hat"],
            value <= 1.01,
            f"R-hat is {value:.3f}, above 1.01: the chains disagree. "
            "Sample again with more `tune=` and `draws=`.",
        ),
        (
            "bulk effective sample size, smallest",
            value := figures["ess_bulk"],
            value >= 400,
            f"The bulk effective sample size is {value:.0f}, under 400, so the estimates are "
            f"noisy. {_MORE_DRAWS}",
        ),
        (
            "tail effective sample size, smallest",
            value := figures["ess_tail"],
            value >= 400,
            f"The tail effective sample size is {value:.0f}, under 400, so the intervals' ends "
            f"are noisy. {_MORE_DRAWS}",
        ),
        (
            "Monte Carlo error, largest (sds)",
            value := figures["mcse"],
            value <= 0.1,
            f"The Monte Carlo error reaches {value:.2f} posterior standard deviations, above 0.1. "
            f"{_MORE_DRAWS}",
        ),
        (
            "divergences",
            value := figures["divergences"],
            value == 0,
            f"The sampler had {counted(value, 'divergence')}, so it may have missed part of the "
            f"posterior. Raise `target_accept=` towards 0.99, or {other}.",
        ),
        (
            "BFMI, smallest",
            value := figures["bfmi"],
            value >= 0.3,
            f"BFMI is {value:.2f}, under 0.3: the sampler reaches the tails slowly. "
            f"{lighter} with lighter tails, or more `tune=`.",
        ),
    ]
    return [(name, value, ok, "" if ok else text) for name, value, ok, text in rows]
