"""Readiness of 75 units in 6 categories, by the method of Brier, Zacks and Marlow (1984).

The data are simulated, at the size of their study and near its means and variances: 234 items,
of which each unit is tested on most.
"""

import numpy as np
import pandas as pd

import ebayes as eb

ITEMS = {
    "preparation": 30,
    "logistics": 18,
    "planning": 52,
    "command": 40,
    "execution": 62,
    "communication": 32,
}
MEAN = np.array([2.39, 2.38, 2.23, 2.47, 2.22, 2.41])
COVARIANCE = 0.065 * (0.6 + 0.4 * np.eye(6))


def simulated_items(rng, units=75):
    """A row for each tested item, and the true probabilities."""
    truth = np.sin(rng.multivariate_normal(MEAN, COVARIANCE, units).clip(0, np.pi) / 2) ** 2
    category = np.repeat(range(6), list(ITEMS.values()))
    unit, item = np.nonzero(rng.random((units, 234)) < rng.uniform(0.55, 0.95, (units, 1)))
    passed = rng.random(len(unit)) < truth[unit, category[item]]
    names = pd.Categorical.from_codes(category[item], list(ITEMS))
    return pd.DataFrame({"unit": unit, "item": item, "category": names, "passed": passed}), truth


def model_of(items):
    totals = items.groupby(["unit", "category"], observed=False).passed.agg(["sum", "size"])
    return eb.MultiBinomial(
        "sum", "size", data=totals.reset_index(), unit="unit", category="category"
    )


if __name__ == "__main__":
    items, truth = simulated_items(np.random.default_rng(1984))
    model = model_of(items)
    print("Simulated data.", eb.fit(model), sep="\n", end="\n\n")
    for method in ("james-stein", "brier-zacks", "em"):
        units = eb.fit(model, method).units
        ratio = ((units.estimate - truth) ** 2).sum() / ((units.observed - truth) ** 2).sum()
        print(f"{method} leaves {ratio.item():.0%} of the raw squared error")

    splits = eb.validate(
        items, unit="unit", item="item", category="category", passed="passed", seed=1
    )
    print("", splits.round(2), splits.attrs["summary"], sep="\n")
