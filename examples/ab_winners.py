"""The winners of 300 A/B tests, corrected for having been selected. The data are simulated."""

import numpy as np
import pandas as pd

import ebayes as eb

rng = np.random.default_rng(7)
tests = pd.DataFrame({"true_lift": rng.normal(0, 0.8, 300), "se": rng.uniform(0.4, 2, 300)})
tests["lift"] = rng.normal(tests.true_lift, tests.se)

fit = eb.fit(eb.Normal("lift", "se", data=tests))
table = eb.threshold(fit, 0, false_alarms=0.05).assign(true_lift=tests.true_lift)

print("Simulated data; lifts in percent.")
for name, chosen in {"p < 0.05": table.observed > 1.96 * table.se, "ebayes": table.flagged}.items():
    won = table[chosen]
    print(
        f"{len(won)} winners by {name}: mean lift {won.observed.mean():.2f} as measured, "
        f"{won.estimate.mean():.2f} corrected, {won.true_lift.mean():.2f} in truth"
    )
