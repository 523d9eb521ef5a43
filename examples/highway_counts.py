"""Expected accidents on 12 kinds of road, and which target serves best (Kuo 1982, part V)."""

import ebayes as eb

roads = eb.datasets.load("highway_accidents").query("category >= 13")
model = eb.Poisson("accidents", data=roads, unit="category")

targets = {
    "ratio": eb.Target(ratio="sqrt(traffic_exposure)"),
    "line": eb.Target("~ sqrt(traffic_exposure)"),
    "two curves": eb.Target("~ 0 + sqrt(traffic_exposure) + traffic_exposure", by="category >= 19"),
}
ranking = eb.rank_targets(model, targets)
print(ranking, *ranking.attrs["warnings"], sep="\n", end="\n\n")
print(eb.fit(model, "james-stein", target=targets["ratio"]), end="\n\n")

print("The exact model, as accidents for each million of traffic exposure:")
print(eb.fit(eb.Poisson("accidents", "traffic_exposure / 1e6", data=roads, unit="category")))
