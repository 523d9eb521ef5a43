"""Profile 40 centres by one-year survival, from simulated, censored patient records."""

import numpy as np
import pandas as pd

import ebayes as eb

rng = np.random.default_rng(365)
hazard = rng.lognormal(np.log(0.35), 0.3, 40)
centre = np.repeat(range(40), rng.integers(30, 200, 40))
death, follow_up = rng.exponential(365 / hazard[centre]), rng.uniform(100, 1500, len(centre))
patients = pd.DataFrame(
    {"centre": centre, "days": np.minimum(death, follow_up), "died": death < follow_up}
)

centres = eb.summarize(patients, "centre", "days", "survival", event="died", at=365)
fit = eb.fit(eb.Normal("estimate", "se", data=centres, unit="unit"))
worst = eb.rank(fit, top=5, lowest=True, seed=1).assign(truth=np.exp(-hazard))

print("Simulated data.", worst.attrs["summary"])
print(worst.nlargest(5, "p_top")[["unit", "observed", "estimate", "truth", "p_top"]].round(2))
