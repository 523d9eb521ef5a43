"""Saved fits of the kinds that need a larger table, which is simulated.

`python -m tests.io.saved_structures` writes those that are lacking, as `saved_fits` does.
"""

import json

import numpy as np
import pandas as pd

import ebayes as eb
from ebayes.io.saved import FORMAT
from tests.io import saved_fits

FOLDER = saved_fits.FOLDER / f"format-{FORMAT}" / "structures"
_rng, _row = np.random.default_rng(0), np.arange(480)
TABLE = pd.DataFrame(
    {
        "area": _row % 12,
        "year": 2000 + _row // 12,
        "group": _row // 8,
        "unit": _row // 24,
        "kind": _row % 24,
        "y": _rng.normal(np.sin(_row % 12 / 2) + np.cos(_row // 12 / 4), 1.2),
        "se": _rng.uniform(0.5, 1.5, 480),
        "hits": _rng.poisson(20 * _rng.gamma(4, 0.25, 480) * np.exp(np.sin(_row % 12 / 2))),
        "n": _rng.uniform(15, 25, 480),
    }
)
CHAIN = {area: [own for own in (area - 1, area + 1) if 0 <= own < 12] for area in range(12)}


def in_parts():
    import dask.dataframe as dd

    return dd.from_pandas(TABLE, npartitions=3)


MODELS = {
    "map": lambda: eb.Poisson(
        "hits", "n", data=TABLE[:48], mean="~ spatial(area)", neighbours=CHAIN
    ),
    "panel": lambda: eb.Normal("y", "se", data=TABLE[:120], mean="~ ar1(year | area)"),
    "walk": lambda: eb.Normal("y", "se", data=TABLE[:120], mean="~ rw2(year)"),
    "many-groups": lambda: eb.Poisson("hits", "n", data=TABLE, by="group"),
    "wide": lambda: eb.MultiNormal("y", "se", data=TABLE, unit="unit", category="kind"),
    "ratings": lambda: eb.from_formula(
        "pmin(hits // 15, 3) ~ se + (1 | area)", TABLE[:120], "ordinal"
    ),
    "heavy-tails": lambda: eb.from_formula(
        "y ~ s(year) + (1 | area)", TABLE[:120], "student", weights="se", dispersion="~ n"
    ),
    "hurdle": lambda: eb.from_formula(
        "I(hits // 12) ~ offset(log(n)) + (1 | area)",
        TABLE[:120],
        "negative-binomial",
        zero="~ se",
        truncated=True,
    ),
    "partitions": lambda: eb.Poisson("hits", "n", data=in_parts()),
    "partitioned-groups": lambda: eb.Normal("y", "se", data=in_parts(), by="area"),
}


def answers(fit):
    """Some of its own rows, and what it makes of other data for the first of them."""
    own, columns = fit.to_frame(), ["estimate", "lower", "upper"]
    own = own.compute() if hasattr(own, "compute") else own
    new = fit.predict(TABLE[:24].assign(y=0.5, hits=11))
    return np.vstack([own[columns][::7], new[columns]])


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for name, model in MODELS.items():
        if not (FOLDER / f"{name}.fit").exists():
            fit = eb.fit(model())
            (FOLDER / f"{name}.json").write_text(json.dumps(answers(fit).tolist()) + "\n")
            fit.save(FOLDER / f"{name}.fit")
