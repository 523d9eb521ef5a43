"""Logistic growth curves, each tree with its own final girth: a model written in PyMC.

The trunks of five orange trees, in millimetres, from Draper and Smith (1998), as in R's `Orange`.
"""

import numpy as np
import pymc as pm

import ebayes as eb

days = np.array([118, 484, 664, 1004, 1231, 1372, 1582])
girth = [
    [30, 58, 87, 115, 120, 142, 145],
    [33, 69, 111, 156, 172, 203, 203],
    [30, 51, 75, 108, 115, 139, 140],
    [32, 62, 112, 167, 179, 209, 214],
    [30, 49, 81, 125, 142, 174, 177],
]

with pm.Model(coords={"tree": range(1, 6), "day": days}) as growth:
    typical, spread = pm.Normal("typical", 200, 100), pm.HalfNormal("spread", 50)
    final = pm.Normal("final", typical, spread, dims="tree")
    midpoint, pace = pm.Normal("midpoint", 700, 300), pm.LogNormal("pace", np.log(300), 1)
    curve = final[:, None] * pm.math.sigmoid((days - midpoint) / pace)
    pm.Normal("girth", curve, pm.HalfNormal("noise", 20), observed=girth, dims=("tree", "day"))

model = eb.from_pymc(growth, hyper=["typical", "spread", "midpoint", "pace", "noise"])
fit = eb.fit(model)
print(fit)
print(eb.rank(fit, seed=1)[["unit", "estimate", "p_top"]])
