"""Saved fits whose formulas format 2 read in another way than today's. The data are simulated.

Under release 0.2.0, `python -m tests.io.saved_formulas` wrote them, with what each predicted.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import ebayes as eb

FOLDER = Path(__file__).parent / "saved/format-2/formulas"
_rng, _row = np.random.default_rng(0), np.arange(48)
TABLE = pd.DataFrame(
    {
        "y": _rng.normal(np.sin(_row / 4) + _row % 3, 1),
        "x": _rng.uniform(1, 5, 48),
        "age": _rng.integers(20, 90, 48).astype("int8"),
        "a": _rng.random(48) < 0.5,
        "b": _rng.random(48) < 0.5,
        "g": [*"pqr"] * 16,
        "mixed": pd.Series([7, "7", 8, 9] * 12, dtype=object),
        "boxed": pd.Series(1.0 + _row % 4, dtype=object),
        "written": [f"2024-03-{1 + day % 5:02}" for day in _row],
        "since": pd.to_timedelta(_row % 7, unit="D").astype("timedelta64[s]"),
        "month": pd.period_range("2019-01", periods=48, freq="M").strftime("%Y%m").astype(int),
        "day": pd.date_range("2023-03-01", periods=48, tz="Europe/Berlin"),
        "share <65": _rng.normal(70, 6, 48),
        "share >65": _rng.normal(15, 2, 48),
    }
)
FORMULAS = {
    "lone-power": "~ x**2",
    "truths": "~ I(a + b) + I(~age)",
    "small-integers": "~ I(age**2)",
    "objects": "~ boxed + written",
    "duration": "~ since",
    "mixed-labels": "~ 1 + (1 | mixed)",
    "months": "~ rw1(month)",
    "zone": "~ ar1(day)",
    "shared-scale": "~ scale(`share <65`) + scale(`share >65`)",
    "splines": "~ 0 + cr(x, df=3) + poly(age, 2) + bs(`share <65`, df=4)",
}


def models():
    for name, mean in FORMULAS.items():
        yield name, eb.Normal("y", 0.6, data=TABLE, mean=mean)
    names = [str(number) for number in _row[::-1]]
    cov = pd.DataFrame(np.diag(TABLE.x / 5) + 0.05, names, names)  # which went by position
    yield "covariance", eb.Normal("y", cov=cov, data=TABLE)


def answers(fit):
    new = fit.predict(TABLE[::5].assign(y=0.5), se=0.6)
    return np.vstack([table[["estimate", "lower", "upper"]] for table in (fit.to_frame(), new)])


if __name__ == "__main__":
    FOLDER.mkdir()  # which fails once they are there
    for name, model in models():
        fit = eb.fit(model)
        fit.save(FOLDER / f"{name}.nc")
        (FOLDER / f"{name}.json").write_text(json.dumps(answers(fit).tolist()) + "\n")
