"""Predict the rest of the 1970 season from 45 at bats (Efron and Morris 1975, section 2)."""

import ebayes as eb

players = eb.datasets.load("baseball")
model = eb.Binomial("hits", "at_bats", data=players, unit="player")

stein = eb.fit(model, "james-stein")
print(stein, end="\n\n")

predictions = {
    "raw averages": stein.to_frame().observed,
    "Stein's rule": stein.to_frame().estimate,
    "limited translation": eb.fit(model, "james-stein", savings=0.9).to_frame().estimate,
    "full Bayes": eb.fit(model, "quadrature").to_frame().estimate,
}
for name, predicted in predictions.items():
    print(f"Squared error of {name}: {((predicted - players.later_average) ** 2).sum():.4f}")
