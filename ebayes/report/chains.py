"""The prior's parameters in a fit's `idata`, one number at a time."""

from itertools import product
from typing import Any

import numpy as np

from ebayes.bayes import compat
from ebayes.core.result import Fit
from ebayes.data.errors import InputError, check_choice
from ebayes.numerics.arrays import Array

_OF_UNITS = ("theta", "theta_reported", "angle", "link")
_SPREADS = ("tau", "scale", "variance", "concentration", "shape", "sd", "sigma")


def is_sampled(fit: Fit) -> bool:
    return fit.idata is not None and "r_hat" in fit.diagnostics


def series(fit: Fit, group: str = "posterior") -> dict[str, Array]:
    """Chains × draws, under names such as `coef[Intercept]`. The spreads come first."""
    if not is_sampled(fit):
        raise InputError(f"This plot needs chains, and {fit.method} has none. Use eb.sample.")
    if (draws := compat.groups(fit.idata).get(group)) is None:
        raise InputError(
            f"This fit has no draws from its {group}. Sample again, with a `hyperprior=` that is "
            "not flat."
            if not fit.model.imported
            else "For a model from PyMC, draw from the prior with pm.sample_prior_predictive."
        )
    chains = {}
    names = [name for name in map(str, draws) if name not in _OF_UNITS and "::" not in name]
    names = [name for name in map(str, draws) if name in fit.prior] if fit.model.imported else names
    for name in sorted(names, key=lambda name: not (name == "tau" or name.endswith("_sd"))):
        variable = draws[name]
        labels = product(*(variable[dimension].to_numpy() for dimension in variable.dims[2:]))
        columns = np.moveaxis(variable.to_numpy().reshape(*variable.shape[:2], -1), 2, 0)
        for label, values in zip(labels, columns, strict=True):
            if not name.endswith("_effect") and np.ptp(values) > 1e-12 * np.abs(values).max():
                chains[f"{name}[{', '.join(map(str, label))}]" if label else name] = values
    return chains


def is_spread(name: str) -> bool:
    return (variable := name.partition("[")[0]) in _SPREADS or variable.endswith("_sd")


def chosen(chains: dict[str, Array], parameter: Any) -> str:
    """By default the spread of the true values, which is the hardest to sample."""
    if parameter is None:
        return next(filter(is_spread, chains), next(iter(chains)))
    alone = [name for name in chains if name.partition("[")[0] == parameter]
    return alone[0] if len(alone) == 1 else check_choice("parameter", parameter, chains)


def sample_stat(fit: Fit, name: str) -> Any:
    series(fit)
    return compat.group(fit.idata, "sample_stats")[name].to_numpy()
