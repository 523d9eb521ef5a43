"""How often `diagnose` raises an alarm on simulated data: under true models, and under faults.

Run as `python -m benchmarks.diagnosis [runs [row ...]]`. It prints the tables of docs/accuracy.md.
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import ebayes as eb


def errors(rng, k):
    return np.exp(rng.uniform(np.log(0.3), np.log(3), k))


def estimates(truth, **options):
    def make(rng, k):
        se = errors(rng, k)
        return eb.Normal(rng.normal(truth(rng, k, se), se), se, **options)

    return make


def rates(truth, count=lambda rng, mean: rng.poisson(mean), typical=8.0, **options):
    def make(rng, k):
        exposure = typical * errors(rng, k)
        return eb.Poisson(count(rng, truth(rng, k, exposure) * exposure), exposure, **options)

    return make


def proportions(truth, most=200):
    def make(rng, k):
        trials = np.exp(rng.uniform(np.log(most / 20), np.log(most), k)).round().astype(int)
        return eb.Binomial(rng.binomial(trials, truth(rng, k, trials)), trials)

    return make


def normal(rng, k, _):
    return rng.normal(size=k)


def gamma(rng, k, _):
    return rng.gamma(6, 1 / 6, k)


def regression(rng, k):
    se, x = errors(rng, k), rng.normal(size=k)
    return eb.Normal(rng.normal(x + rng.normal(size=k), se), se, data={"x": x}, mean="~ x")


def groups(rng, k):
    se, group = errors(rng, k), np.arange(k) % max(k // 6, 2)
    return eb.Normal(rng.normal(group + rng.normal(size=k), se), se, by=group)


def correlated(rng, k):
    se = errors(rng, k)
    cov = 0.7 ** np.abs(np.subtract.outer(range(k), range(k))) * np.outer(se, se)
    return eb.Normal(rng.multivariate_normal(rng.normal(size=k), cov), cov=cov)


def vectors(rng, k, heavy=False):
    se = errors(rng, 3 * k).reshape(k, 3) / 2
    truth = rng.normal(size=(k, 1)) + 0.6 * rng.normal(size=(k, 3))
    truth /= np.sqrt(rng.chisquare(2, (k, 1)) / 2) if heavy else 1
    return eb.MultiNormal(rng.normal(truth, se), se)


def records(rng, k, effects=normal):
    group = rng.integers(count := max(k // 5, 4), size=k)
    y = rng.normal(effects(rng, count, None)[group], 0.5)
    return eb.Normal(y, data={"g": group}, mean="~ (1 | g)")


def nested_counts(rng, k, own=gamma, **options):
    group, exposure = rng.integers(count := max(k // 5, 4), size=k), 8 * errors(rng, k)
    mean = exposure * np.exp(0.5 * rng.normal(size=count))[group] * own(rng, k, None)
    return eb.Poisson(rng.poisson(mean), exposure, data={"g": group}, mean="~ (1 | g)", **options)


def single_trials(rng, k):
    group = rng.integers(count := max(k // 10, 4), size=k)
    passed = rng.logistic(rng.normal(size=count)[group]) > 0
    return eb.Binomial(passed.astype(int), 1, data={"g": group}, mean="~ (1 | g)")


def sparse_events(rng, k):
    group = np.arange(k) // 4
    events = rng.logistic(rng.normal(-2, 1, k)[group]) > 0
    return eb.Binomial(events.astype(int), 1, data={"g": group}, mean="~ (1 | g)")


TRUE = {
    "estimates": estimates(normal),
    "estimates, all alike": estimates(lambda rng, k, se: np.zeros(k)),
    "regression": regression,
    "groups of about 6": groups,
    "correlated errors": correlated,
    "student-t prior": estimates(lambda rng, k, se: rng.standard_t(3, k), prior="student-t"),
    "proportions": proportions(lambda rng, k, n: rng.beta(4, 16, k)),
    "rates": rates(gamma),
    "rare events": rates(gamma, typical=0.5),
    "vectors": vectors,
    "records in groups": records,
    "counts in groups": nested_counts,
    "single trials in groups": single_trials,
    "sparse events in groups of 4": sparse_events,
}
FAULTS = {
    "true values rise with the error": (
        estimates(lambda rng, k, se: rng.normal(np.log(se))),
        "true values against",
    ),
    "sd in proportion to the error": (estimates(lambda rng, k, se: rng.normal(0, se)), "spread"),
    "sd in inverse proportion": (estimates(lambda rng, k, se: rng.normal(0, 1 / se)), "spread"),
    "true values are t with 2 df": (estimates(lambda rng, k, se: rng.standard_t(2, k)), "shape"),
    "nine in ten are zero, the rest have sd 5": (
        estimates(lambda rng, k, se: rng.normal(0, 5, k) * (rng.random(k) < 0.1)),
        "shape",
    ),
    "two clusters, at ±2": (estimates(lambda rng, k, se: rng.choice([-2, 2], k)), "shape"),
    "one unit 8 sds out": (
        estimates(lambda rng, k, se: rng.normal(8 * np.hypot(1, se) * (np.arange(k) == 0))),
        "most outlying",
    ),
    "known mean off by one sd": (estimates(normal, mean=1), "calibration"),
    "rates fall with the exposure": (
        rates(lambda rng, k, size: gamma(rng, k, size) * (size / 8) ** -0.3),
        "true values against",
    ),
    "small units' proportions vary more": (
        proportions(lambda rng, k, n: rng.beta(0.1 * n, 0.4 * n)),
        "spread",
    ),
    "a fifth of counts are made zero": (
        rates(lambda rng, k, size: gamma(rng, k, size) * (rng.random(k) > 0.2)),
        "excess zeros",
    ),
    "counts have half Poisson's variance": (
        rates(
            lambda rng, k, size: 1,
            lambda rng, mean: rng.binomial(np.round(2 * mean).astype(int), 0.5),
        ),
        "dispersion",
    ),
    "counts in groups lack their own spread": (
        lambda rng, k: nested_counts(rng, k, prior="none"),
        "dispersion",
    ),
    "vectors are t with 2 df": (lambda rng, k: vectors(rng, k, heavy=True), "shape"),
}
TRUE["estimates, sampled"] = TRUE["estimates"]
SIZES = (10, 50, 300)


def failures(case):
    """The checks that fail in one run."""
    name, k, run = case
    warnings.filterwarnings("ignore", ".* did not converge")  # that is one of the checks
    make = TRUE[name] if name in TRUE else FAULTS[name][0]
    fit = eb.sample if name.endswith("sampled") else eb.fit
    try:
        table = eb.diagnose(fit(make(np.random.default_rng([run, k]), k), seed=run), seed=run)
    except eb.InputError:  # a few small tables cannot be fitted at all
        return None
    return table.check[~table.ok].tolist()


def main(runs, only=()):
    """`only` names the rows to print, if not all."""
    with ProcessPoolExecutor() as pool:

        def outcomes(name, k):
            found = pool.map(failures, [(name, k, run) for run in range(runs)], chunksize=5)
            return [own for own in found if own is not None]

        print("| True model |", " | ".join(f"{k} rows" for k in SIZES), "|\n|---|---|---|---|")
        for name in (name for name in TRUE if name in only or not only):
            shares = (np.mean([bool(own) for own in outcomes(name, k)]) for k in SIZES)
            print(f"| {name} |", " | ".join(f"{share:.1%}" for share in shares), "|", flush=True)
        print("\n| Fault, in 300 units | Any alarm | Its own check |\n|---|---|---|")
        for name, (_, check) in FAULTS.items():
            if only and name not in only:
                continue
            found = outcomes(name, 300)
            own = np.mean([any(text.startswith(check) for text in run) for run in found])
            print(f"| {name} | {np.mean([*map(bool, found)]):.1%} | {own:.1%} |", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 100, sys.argv[2:])
