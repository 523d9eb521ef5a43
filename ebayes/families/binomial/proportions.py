"""What successes out of trials have in common, in one category or in several."""

from typing import Self

import numpy as np
from scipy.special import rel_entr

from ebayes.core.arrays import Array
from ebayes.core.model import Model
from ebayes.core.priors import Priors
from ebayes.core.rows import Rows
from ebayes.families.counts.checks import need_whole
from ebayes.families.spellings import as_counts


class Proportions(Model):
    support = (0.0, 1.0)
    alternatives = ("proportion",)
    extras = ("per",)
    count: Array
    size: Array

    def _translate(self, rows: Rows) -> Rows:
        return as_counts(rows, "proportion", "successes", "trials", self.per)

    def noise_sd(self, truth: Array) -> Array:
        return np.sqrt(truth * (1 - truth) / np.where(self.informative, self.size, np.nan))

    def simulate(self, truth: Array, priors: Priors, rng: np.random.Generator) -> Array:
        trials = np.maximum(np.round(self.size), 1)  # effective trials need not be whole
        successes = rng.binomial(trials.astype(np.int64), truth) * (self.size / trials)
        return np.where(self.informative, np.minimum(successes, self.size), np.nan)

    def halves(self, rng: np.random.Generator) -> tuple[Self, Self]:
        need_whole(self, "Splitting the data in half")
        y, n = self.count.astype(np.int64), self.size.astype(np.int64)
        self.rows.refuse(n >= 1e9, lambda _: "too many trials to split", "Leave this unit out.")
        size = (n + rng.integers(2, size=len(n))) // 2
        count = rng.hypergeometric(y, n - y, size).astype(float)
        return (
            self.with_columns(successes=count, trials=size.astype(float)),
            self.with_columns(successes=self.count - count, trials=self.size - size),
        )

    def discrepancies(self, first: Self, estimate: Array | None) -> tuple[float, float]:
        """Equations 31 to 34 of Brier, Zacks and Marlow."""
        if estimate is None:
            estimate = (first.count + 0.5) / (first.size + 1)
        margin = 0.5 / (first.size.sum() + 1)  # an estimate of 0 or 1 would score infinity
        q, p = np.clip(estimate, margin, 1 - margin), (self.count + 0.5) / (self.size + 1)
        deviance = 2 * self.size @ (rel_entr(p, q) + rel_entr(1 - p, 1 - q))
        return float(self.size @ ((p - q) ** 2 / (q * (1 - q)))), float(deviance)
