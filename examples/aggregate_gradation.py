"""Correlated means with an estimated covariance: 11 sieve fractions (Kuo 1982, part VIII)."""

import ebayes as eb

sieves = eb.datasets.load("aggregate_gradation")
one_sample = eb.datasets.load("aggregate_gradation_covariance").set_index("sieve")
model = eb.Normal("mean_change", cov=one_sample / 30, df=29, data=sieves, unit="sieve")

print(eb.fit(model, "james-stein", target=eb.Target("~ poly(position, 3)", weights="equal")))
