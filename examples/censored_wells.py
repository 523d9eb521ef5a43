"""A twin, extended: simulated readings of 60 wells, of which the low ones say only "under -0.5"."""

import numpy as np
import pymc as pm

import ebayes as eb

rng, limit = np.random.default_rng(0), -0.5
se = rng.uniform(0.4, 1, 60)
reading = rng.normal(truth := rng.normal(0, 1, 60), se)
hidden = reading < limit

as_missing = eb.Normal(np.where(hidden, np.nan, reading), se)
with eb.to_pymc(as_missing, "noncentered") as twin:
    unseen = pm.Normal.dist(twin["theta"][hidden], se[hidden])
    pm.Censored("under", unseen, lower=limit, observed=np.full(hidden.sum(), limit))

fits = {"taken as missing": eb.fit(as_missing, "ml"), "censored": eb.fit(eb.from_pymc(twin))}
for name, fit in fits.items():
    error = np.mean((fit.to_frame().estimate - truth) ** 2)
    print(f"{name}: variance {fit.prior['variance']:.2f}, mean squared error {error:.2f}")
