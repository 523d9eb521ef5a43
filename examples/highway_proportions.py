"""The share of segment-years with an accident, on 12 kinds of road (Kuo 1982, part VI)."""

import ebayes as eb

roads = eb.datasets.load("highway_accidents").query("category >= 13")
model = eb.Binomial("segment_years_with_accident", "segment_years", data=roads, unit="category")

# Kuo's table 35: two kinds of target under one shrinkage factor.
target = [
    eb.Target(ratio="sqrt(segment_years + 0.5)", standardized=True, where="category <= 18"),
    eb.Target("~ daily_traffic", weights="equal"),
]
print(eb.fit(model, "james-stein", transform="anscombe", target=target))
