"""Tumour rates in 71 control groups (Tarone 1982), and what they say about a new group."""

import ebayes as eb

model = eb.Binomial("tumors", "rats", data=eb.datasets.load("rat_tumors"), unit="experiment")

comparison = eb.compare(model, full="quadrature", seed=1)
print(comparison, end="\n\n")
new = comparison.fits["ml"].predict([None, 4], [None, 14], unit=["no data yet", "4 of 14"])
print(new[["unit", "estimate", "lower", "upper"]])
