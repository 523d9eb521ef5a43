"""Models written by hand in PyMC, each compiled once in a process."""

from functools import cache

import pandas as pd

import ebayes as eb
from ebayes.bayes import compat
from tests.support import ROOT

compat.load()
import pymc as pm  # noqa: E402

SCHOOLS, RATS = eb.datasets.load("eight_schools"), eb.datasets.load("rat_tumors")


def schools(centred=False):
    with pm.Model(coords={"school": SCHOOLS.school}) as model:
        mu, tau = pm.Normal("mu", 0, 10), pm.HalfCauchy("tau", 5)
        if centred:
            theta = pm.Normal("theta", mu, tau, dims="school")
        else:
            theta = pm.Deterministic(
                "theta", mu + tau * pm.Normal("z", dims="school"), dims="school"
            )
        se = pm.Data("se", SCHOOLS.se.to_numpy(float), dims="school")
        pm.Normal("y", theta, se, observed=SCHOOLS.effect, dims="school")
    return model


@cache
def imported_schools():
    return eb.from_pymc(schools(), units="theta", observed=SCHOOLS.effect, se="se")


def sleep():
    table = eb.datasets.load("sleep")
    codes, labels = pd.factorize(table.subject)
    with pm.Model(coords={"subject": labels}) as model:
        start, slope = pm.Flat("start"), pm.Flat("slope")
        sd, sigma = pm.HalfNormal("sd", 50), pm.HalfNormal("sigma", 50)
        effect = pm.Normal("effect", 0, sd, dims="subject")
        pm.Normal(
            "y",
            start + slope * table.days.to_numpy() + effect[codes],
            sigma,
            observed=table.reaction,
        )
    return model


def penicillin():
    table = pd.read_csv(ROOT / "tests/cases/levels/penicillin.csv")
    with pm.Model() as model:
        mean = pm.Normal("mu", 20, 10)
        for name in ("plate", "sample"):
            codes, labels = pd.factorize(table[name])
            effect = pm.HalfNormal(f"{name}_sd", 2) * pm.Normal(f"{name}_z", shape=len(labels))
            mean = mean + pm.Deterministic(name, effect)[codes]
        pm.Normal("y", mean, pm.HalfNormal("sigma", 2), observed=table.diameter)
    return model


@cache
def rats(prior, copies=1):
    table = pd.concat([RATS] * copies)
    with pm.Model() as model:
        if prior == "beta":
            mean, kappa = pm.Beta("mean", 1, 1), pm.HalfCauchy("kappa", 20)
            theta = pm.Beta("theta", mean * kappa, (1 - mean) * kappa, shape=len(table))
            pm.Binomial("y", table.rats, theta, observed=table.tumors)
        else:
            odds = pm.Normal(
                "odds", pm.Normal("mu", 0, 3), pm.HalfNormal("sd", 2), shape=len(table)
            )
            pm.Deterministic("theta", pm.math.sigmoid(odds))
            pm.Binomial("y", table.rats, logit_p=odds, observed=table.tumors)
    return eb.from_pymc(model, units="theta")
