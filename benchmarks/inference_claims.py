"""python -m benchmarks.inference_claims [RUNS]: the size of tests, and the coverage of sums.

The data are simulated, but for the samples from the real population of `exam`.
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
from scipy.special import expit

import ebayes as eb
from ebayes.report.analysis_plots import funnel_limits

SIZES = [4, 5, 6, 8, 10, 12, 15, 20]


def trial(family, sd):
    """Eight unequal groups in two arms, and three doses within them. Neither has any effect."""

    def run(rng):
        g = np.repeat(np.arange(8), SIZES)
        table = pd.DataFrame({"g": g, "arm": g % 2, "dose": np.arange(len(g)) % 3})
        eta = rng.normal(0, sd, 8)[g]
        y = rng.normal(eta) if family == "normal" else rng.poisson(3 * np.exp(eta))
        model = eb.from_formula("y ~ arm + factor(dose) + (1 | g)", table.assign(y=y), family)
        fit = eb.fit(model)
        pairs = eb.means(fit, "dose", pairs=True, scale="link").p.min()
        return np.r_[eb.anova(fit).p, pairs] < 0.05

    return run


def studies(rng):
    se, x = rng.uniform(0.1, 0.4, 8), rng.normal(size=8)
    fit = eb.fit(eb.Normal(rng.normal(rng.normal(0, 0.3, 8), se), se, data={"x": x}, mean="~ x"))
    tests = (eb.anova(fit, errors=errors) for errors in ("model", "knapp-hartung"))
    return [table.p.iloc[0] < 0.05 for table in (*tests, eb.egger(fit))]


def dependent_effects(rng):
    """The errors of a study's effects are correlated, which the model does not know."""
    study = np.repeat(np.arange(8), [1, 2, 2, 3, 3, 4, 5, 6])
    se = rng.uniform(0.15, 0.3, 8)[study]
    errors = se * (0.8 * rng.normal(size=8)[study] + 0.6 * rng.normal(size=len(study)))
    y = rng.normal(0, 0.2, 8)[study] + rng.normal(0, 0.1, len(study)) + errors
    fit = eb.fit(eb.Normal(y, se, data={"study": study}, mean="~ (1 | study)"))
    kinds = {}, {"errors": "robust", "cluster": "study"}, {"errors": "cr2", "cluster": "study"}
    return [eb.coefficients(fit, **kind).p.iloc[0] < 0.05 for kind in kinds]


def covered(table, truth):
    return ((table.lower <= truth + 1e-9) & (truth - 1e-9 <= table.upper)).to_numpy()


def areas(family):
    """Thirty areas of 20 to 200, with samples of up to ten. Five have none."""

    def run(rng):
        sizes, taken = np.geomspace(20, 200, 30).astype(int), np.arange(30) % 6 * 2
        area = np.repeat(np.arange(30), sizes)
        people = pd.DataFrame({"area": area, "old": 1.0 * (rng.random(len(area)) < 0.4)})
        eta = 0.8 * people.old + rng.normal(0, 0.6, 30)[area]
        people["y"] = rng.normal(eta) if family == "normal" else rng.binomial(1, expit(eta))
        sample = people[people.groupby("area").cumcount() < taken[area]]
        cells = people.groupby(["area", "old"], as_index=False).size()
        fit = eb.fit(eb.from_formula("y ~ old + (1 | area)", sample, family))
        table, truth = eb.area_means(fit, cells), people.groupby("area").y.mean()
        inside = covered(table, truth)
        whole = covered(
            eb.means(fit, over=cells, weights="size"),
            np.mean(eta if family == "normal" else expit(eta)),
        )
        errors = ((table.estimate - truth) ** 2).mean() / table.get("mse", table.sd**2).mean()
        return [inside[taken > 0].mean(), inside[taken == 0].mean(), whole[0], errors]

    return run


def schools(rng):
    """Ten schools are left out at random. Those that the sample misses by chance count apart: they
    are the same few tiny ones in every run, so they say nothing of coverage on average."""
    pupils = eb.datasets.load("exam")
    whole = pupils.groupby("school", as_index=False).reading.agg(size="size", reading="mean")
    is_left_out = rng.permutation(len(whole)) < 10
    sample = pupils[~pupils.school.isin(whole.school[is_left_out])]
    sample = sample.sample(frac=0.05, random_state=rng)
    table = eb.area_means(eb.fit(eb.from_formula("score ~ reading + (1 | school)", sample)), whole)
    truth = pupils.groupby("school").score.mean()
    inside, has_sample = covered(table, truth), table.sampled.to_numpy() > 0
    errors = ((table.estimate - truth) ** 2).mean() / table.mse.mean()
    missed = inside[~has_sample & ~is_left_out].mean()
    return [inside[has_sample].mean(), inside[is_left_out].mean(), missed, errors]


def totals(rng):
    """Of forty estimates and of forty counts, in four regions."""
    region, se, theta = np.arange(40) % 4, rng.uniform(0.5, 2, 40), rng.gamma(4, 0.5, 40)
    models = eb.Normal(rng.normal(theta, se), se), eb.Poisson(rng.poisson(3 * theta), 3)
    fits, truth = [*map(eb.fit, models)], np.bincount(region, theta)
    known = eb.combine(fits[0], by=region, total=theta.sum())
    return [
        covered(table, truth).mean() for table in (*(eb.combine(f, by=region) for f in fits), known)
    ]


def profiles(rng):
    """Whether ratios hold the truth, and how many groups are inside the funnel."""
    g, x = np.arange(1200) % 30, rng.normal(size=1200)
    effects = rng.normal(0, 0.5, 30)
    table = pd.DataFrame({"g": g, "x": x, "y": rng.binomial(1, expit(x - 1 + effects[g]))})
    ratios = eb.standardize(eb.fit(eb.from_formula("y ~ x + (1 | g)", table, "binomial")))
    truth = np.bincount(g, expit(x - 1 + effects[g])) / np.bincount(g, expit(x - 1))
    gaps, volume, unit, excess = funnel_limits(ratios)
    return [covered(ratios, truth).mean(), np.mean(gaps**2 < 1.96**2 * (unit / volume + excess))]


CLAIMS = {
    "normal, sd 0.3: arm, dose, any pair": trial("normal", 0.3),
    "normal, sd 1: arm, dose, any pair": trial("normal", 1),
    "counts, sd 0.5: arm, dose, any pair": trial("poisson", 0.5),
    "8 studies: a moderator, with knapp-hartung, Egger's": studies,
    "8 studies of dependent effects: the model's, robust, cr2": dependent_effects,
    "normal areas: sampled, unsampled, whole, squared error over mse": areas("normal"),
    "binary areas: sampled, unsampled, whole, squared error over sd²": areas("binomial"),
    "a twentieth of the pupils: sampled, left out, missed, squared error over mse": schools,
    "totals: estimates, counts, benchmarked": totals,
    "profiles: ratios, inside the overdispersed 95% funnel": profiles,
}


def runs_of(name, runs):
    rng = np.random.default_rng(0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return np.array([CLAIMS[name](rng) for _ in range(runs)], float)


def main(runs):
    """Tests get five times as many runs, since each run is one trial."""
    counts = [runs * (5 if number < 5 else 1) for number in range(len(CLAIMS))]
    with ProcessPoolExecutor() as pool:
        for name, results in zip(CLAIMS, pool.map(runs_of, CLAIMS, counts), strict=True):
            shares = np.ma.masked_invalid(results).mean(axis=0)
            print(name, len(results), np.round(100 * shares, 1), flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 200)
