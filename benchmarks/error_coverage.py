"""Coverage and error on simulated data whose errors are estimated, or whose spread varies.

Run as `python -m benchmarks.error_coverage`. It prints tables of docs/accuracy.md.
"""

import numpy as np

import ebayes as eb


def scores(fits):
    """Coverage of all units, that of the chosen ones, and the mean squared error."""
    found = []
    for fit, truth, chosen in fits:
        inside = (fit.internal["lower"] <= truth) & (truth <= fit.internal["upper"])
        found.append(
            [inside.mean(), inside[chosen].mean(), np.mean((fit.internal["estimate"] - truth) ** 2)]
        )
    return np.mean(found, axis=0)


def estimated(units, records, runs, method=None, **options):
    """The records' variances are inverse chi-square on 4 df; chosen is the fifth of least sd."""
    for run in range(runs):
        rng = np.random.default_rng([run, units, records])
        truth, sigma = rng.normal(size=units), np.sqrt(4 / rng.chisquare(4, units))
        values = rng.normal(truth, sigma, (records, units))
        sd = values.std(axis=0, ddof=1)
        model = eb.Normal(values.mean(axis=0), sd=sd, n=records, **options)
        yield eb.fit(model, method), truth, sd <= np.quantile(sd, 0.2)


def varying(family, units, runs, spread):
    """The spread is in proportion to the sampling variance; chosen is the noisiest fifth."""
    for run in range(runs):
        rng = np.random.default_rng([run, units])
        se = np.exp(rng.uniform(np.log(0.3), np.log(3), units))
        if family == "Normal":
            model = eb.Normal(
                rng.normal(truth := rng.normal(0, se), se), se, spread=spread and "~ log(se)"
            )
        else:
            truth, exposure = rng.gamma(16 / se**2, se**2 / 16), 20 / se**2
            model = eb.Poisson(
                rng.poisson(truth * exposure), exposure, spread=spread and "~ log(exposure)"
            )
        yield eb.fit(model), truth, se >= np.quantile(se, 0.8)


def row(name, before, after):
    cells = [f"{100 * value:.1f}" for own in (before, after) for value in own[:2]]
    print(f"| {name} |", " | ".join(cells), f"| {after[2] / before[2]:.2f} |", flush=True)


if __name__ == "__main__":
    for units, runs in ((20, 400), (200, 100)):
        for records in (2, 3, 5):
            known, shrunk = (
                scores(estimated(units, records, runs, df=df)) for df in (np.inf, None)
            )
            row(f"{units} units of {records} records", known, shrunk)
    for family in ("Normal", "Poisson"):
        for units, runs in ((30, 200), (300, 60)):
            one, own = (scores(varying(family, units, runs, spread)) for spread in (None, True))
            row(f"`{family}`, {units} units", one, own)
