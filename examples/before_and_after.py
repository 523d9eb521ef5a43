"""A before-and-after study that allows for regression to the mean, on simulated roads.

The 100 sites with most crashes are treated, which truly cuts their crashes by 20%. A published
safety performance function is taken to give each site's expected count, and the overdispersion.
"""

import numpy as np

import ebayes as eb

rng, overdispersion = np.random.default_rng(0), 0.2
expected = 0.004 * rng.lognormal(8.5, 0.4, 2000) ** 0.8
safety = rng.gamma(1 / overdispersion, overdispersion * expected)
before = rng.poisson(safety)
treated = np.argsort(before)[-100:]
after = rng.poisson(0.8 * safety[treated]).sum()

fit = eb.fit(eb.Poisson(before[treated], mean=expected[treated], spread=overdispersion))
without, variance = fit.units.estimate.sum().item(), (fit.units.sd**2).sum().item()
ratio = after / without / (1 + variance / without**2)
error = ratio * np.sqrt(1 / after + variance / without**2)
print(f"Set against the counts before, crashes fell by {1 - after / before[treated].sum():.0%}.")
print(f"Set against empirical Bayes, they fell by {1 - ratio:.0%} (standard error {error:.0%}).")
