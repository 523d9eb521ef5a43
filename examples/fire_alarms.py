"""Which alarm boxes signal a structural fire? The method of Carter and Rolph (1974).

The data are simulated, at the size of their study: 2,500 boxes in 216 neighbourhoods.
"""

import numpy as np
import pandas as pd

import ebayes as eb

rng = np.random.default_rng(1974)
neighbourhood = rng.integers(216, size=2500)
local_share = rng.beta(6, 34, 216)[neighbourhood]
truth = rng.beta(60 * local_share, 60 * (1 - local_share))
boxes = pd.DataFrame({"neighbourhood": neighbourhood, "alarms": rng.integers(15, 120, 2500)})
boxes["fires"] = rng.binomial(boxes.alarms, truth)

model = eb.Binomial("fires", "alarms", data=boxes, by="neighbourhood")
capped = eb.fit(model, "carter-rolph", cap=1).to_frame()
plain = eb.fit(model, "carter-rolph", transform="none").to_frame()

print(f"Simulated data: {len(boxes):,} boxes in {boxes.neighbourhood.nunique()} neighbourhoods.")
print(f"Boxes in neighbourhoods too small for a prior of their own: {capped.fallback.sum()}")
estimates = {
    "raw shares": capped.observed,
    "Carter-Rolph, moved at most one standard error": capped.estimate,
    "Carter-Rolph, untransformed": plain.estimate,
}
for name, estimate in estimates.items():
    print(f"Root mean squared error of {name}: {np.sqrt(np.mean((estimate - truth) ** 2)):.4f}")
