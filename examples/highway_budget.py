"""From accident counts to a priority list and a budget (after Kuo 1982, part II).

The accidents are real. The treatments, their costs and their effects are made up.
"""

import pandas as pd

import ebayes as eb

roads = eb.datasets.load("highway_accidents")
model = eb.Poisson(
    "accidents", "traffic_exposure / 1e6", data=roads, unit="category", mean="~ intersection"
)
fit = eb.fit(model)

ranks = eb.rank(fit, top=5, seed=1)
print(ranks.attrs["summary"])
print(
    ranks.nlargest(7, "p_top")[["unit", "observed", "estimate", "expected_rank", "p_top"]].round(2)
)

print("\nNext period's accidents that would call for an inspection:")
print(eb.control_limits(fit)[["unit", "formula_count", "predictive_count"]].head().round(1))

made_up = {"signs": (2, 0.05), "lighting": (9, 0.18), "rebuilding": (40, 0.45)}
treatments = pd.concat(
    pd.DataFrame(
        {"unit": roads.category, "work": work, "cost": price * roads.segments, "reduction": share}
    )
    for work, (price, share) in made_up.items()
)
plan = eb.allocate(fit, treatments, budget=20_000)
print("\nWith made-up costs:", plan.attrs["summary"])
print(plan.query("chosen").round(1))
