"""Each family on 50,000 simulated rows, in 1,000 groups crossed with 50 others."""

import numpy as np
import pandas as pd

import ebayes as eb
from benchmarks.family_tables import outcomes
from benchmarks.speed.timing import Result, in_r, median_seconds, peak_memory, with_rows

FORMULA = "y ~ x + (1 | g) + (1 | h)"
IN_R = {
    "student": "t_family(), start = list(beta = c(100, 0), theta = c(2, 2), betad = 3, psi = 1.4)",
    "gamma": "Gamma('log')",
    "beta": "beta_family()",
    "negative-binomial": "nbinom2",
    "binomial, probit": "binomial('probit')",
    "poisson, zeros": "poisson, ziformula = ~ x",
    "normal, dispersion": "gaussian, dispformula = ~ x",
    "ordinal": None,
}


def table_of(kind):
    rng = np.random.default_rng(0)
    g, h, x = (
        rng.integers(1000, size=50_000),
        rng.integers(50, size=50_000),
        rng.normal(size=50_000),
    )
    eta = 0.4 * x + rng.normal(0, 0.5, 1000)[g] + rng.normal(0, 0.3, 50)[h]
    y, _, arguments = outcomes(rng, eta, x)[kind]
    return pd.DataFrame({"y": y, "x": x, "g": g, "h": h}), arguments


def fitted(kind, given=None):
    table, arguments = given or table_of(kind)
    return with_rows(eb.fit(eb.from_formula(FORMULA, table, kind.split(",")[0], **arguments), "ml"))


def each():
    for kind, family in IN_R.items():
        given, prepare = table_of(kind), "d$g <- factor(d$g); d$h <- factor(d$h)"
        library, call = "glmmTMB", f"glmmTMB({FORMULA}, d, {family})"
        if family is None:
            library, call = "ordinal", f"clmm({FORMULA}, data = d)"
            prepare += "; d$y <- factor(d$y)"
        theirs, (height,) = in_r(library, call, "logLik(fit)", prepare=prepare, **given[0])
        assert abs(fitted(kind, given).log_marginal - height) < 0.02
        (ours,) = median_seconds(lambda kind=kind, given=given: fitted(kind, given), repeats=3)
        case, peer = f"50,000 rows in two groupings: {kind}", f"`{call.partition('(')[0]}`"
        yield Result(case, peer, ours, theirs, 5, peak_memory(fitted, kind), 1000)


CASES = [each]
