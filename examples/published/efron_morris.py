"""The three studies of Efron and Morris (1975)."""

from collections.abc import Iterator

import numpy as np

import ebayes as eb
from ebayes.stein.rule import translation_constant
from examples.published.figure import PRINTED, Figure, run


def baseball() -> Iterator[Figure]:
    """Baseball

    Efron and Morris (1975), section 2: `ebayes fit baseball`. Losses are on the arcsine scale.
    The paper gives the mean of the transformed averages as −3.275, but its own table averages
    −3.317, which is what its estimates use.
    """
    case, players = PRINTED["baseball"], eb.datasets.load("baseball")

    def errors(average):
        return 45 * (np.arcsin(2 * average - 1) - np.arcsin(2 * players.later_average - 1)) ** 2

    stein, loss, efficiency = run("fit baseball"), case["loss_transformed"], case["efficiency"]
    raw, shrunk = errors(stein["units"].observed), errors(stein["units"].estimate)
    yield Figure("Shrinkage", case["shrinkage"], stein["diagnostics"]["factor"], case["tolerance"])
    yield Figure("Estimates", case["estimate"], stein["units"].estimate, case["tolerance"])
    yield Figure("Loss, raw", loss["raw"], raw.sum(), loss["tolerance"])
    yield Figure("Loss, Stein", loss["stein"], shrunk.sum(), loss["tolerance"])
    yield Figure("Efficiency", efficiency["stein"], raw.sum() / shrunk.sum(), loss["tolerance"])
    yield Figure("Players closer", case["players_closer"], (shrunk < raw).sum(), 0)
    for share in (0.9, 0.8):
        limited, name = run(f"fit baseball --savings {share}")["units"].estimate, f"savings {share}"
        printed, ratio = case[f"limited_translation_{share}"], raw.sum() / errors(limited).sum()
        yield Figure(f"Estimates, {name}", printed, limited, case["tolerance"])
        printed = efficiency[f"limited_{share}"]
        yield Figure(f"Efficiency, {name}", printed, ratio, efficiency["tolerance"])
    printed, tolerance = case["translation_constant_17_0.8"], case["translation_constant_tolerance"]
    yield Figure("Constant d, savings 0.8", printed, translation_constant(17, 0.8), tolerance)
    plain = case["untransformed"]
    kept = 1 - run("fit baseball --transform none")["diagnostics"]["factor"]
    yield Figure("Share kept, untransformed (1977)", plain["kept"], kept, plain["tolerance"])


def toxoplasmosis() -> Iterator[Figure]:
    """Toxoplasmosis

    Efron and Morris (1975), section 3: `ebayes fit toxoplasmosis --method efron-morris`, and
    `ebayes risk` with the same arguments. The EB risk at infinite variance is printed as 2.50.
    The paper's own table 3 gives 2.46, and the corrected figure stands below.
    """
    case = PRINTED["toxoplasmosis"]
    prior, printed = run("fit toxoplasmosis --method ml")["prior"], case["ml_variance"]
    yield Figure("Variance by ml", printed["value"], prior["variance"], printed["tolerance"])
    yield Figure("Its standard error", printed["se"], prior["variance_se"], printed["tolerance"])

    units, table = run("fit toxoplasmosis --method efron-morris")["units"], case["efron_morris"]
    for name, column, tolerance in [
        ("Estimates", "estimate", table["tolerance"]),
        ("Shrinkage", "shrinkage", table["tolerance"]),
        ("Each city's variance", "unit_variance", table["unit_variance_tolerance"]),
        ("Effective k", "effective_k", table["effective_k_relative_tolerance"] * units.effective_k),
    ]:
        yield Figure(name, table[column], units[column], tolerance)

    table, tolerance = case["conditional"], case["probability_tolerance"]
    at = ",".join(map(str, table["variance"]))
    curves = run(f"risk toxoplasmosis --method efron-morris --at {at}")["curves"]
    names = {"eb_risk": "EB risk", "raw_risk": "Raw risk", "p_closer": "P(EB closer)"}
    for column, name in names.items():
        for variance, *pair in zip(table["variance"], table[column], curves[column], strict=True):
            yield Figure(f"{name}, variance {variance}", *pair, table["tolerance"])
    printed, ours = case["p_better_order_at_inf"], curves.p_better_order.iloc[-1]
    yield Figure("P(EB orders better), variance inf", printed, ours, tolerance)

    model = eb.Normal("rate", se="se", data=eb.datasets.load("toxoplasmosis"), unit="city", mean=0)
    for variance, printed in zip(*case["p_city2_above_city1"].values(), strict=True):
        ours = eb.probability_exceeds(eb.fit(model), 2, 1, at=float(variance))
        yield Figure(f"P(city 2 above city 1), variance {variance}", printed, ours, tolerance)


def chi_square_sizes() -> Iterator[Figure]:
    """Sizes of the chi-square test

    Efron and Morris (1975), section 4: `ebayes fit chi_square_sizes`, with `--by half` for the
    separate rules. Losses are in units of the sampling variance.
    """
    case, cases = PRINTED["chi_square_sizes"], eb.datasets.load("chi_square_sizes")
    close, near = case["shrinkage_tolerance"], case["loss_tolerance"]

    def errors(size):
        return (size - cases.true_size) ** 2 / (0.05 * 0.95 / 500)

    units = run("fit chi_square_sizes")["units"]
    yield Figure("Loss, raw", case["raw_loss"], errors(units.observed).sum(), near)
    yield Figure("Loss, always 0.05", case["constant_loss"], errors(0.05).sum(), near)
    yield Figure("Shrinkage", case["combined"]["shrinkage"], units.shrinkage[0], close)
    yield Figure("Loss, Stein", case["combined"]["loss"], errors(units.estimate).sum(), near)
    for deduct, printed in ((2, case["separate"]), (0.66, case["separate_k_minus_0.66"])):
        units = run(f"fit chi_square_sizes --by half --deduct {deduct}")["units"]
        halves = units.assign(loss=errors(units.estimate)).groupby("group")
        name = f"by halves, t − {deduct}"
        yield Figure(f"Shrinkage {name}", printed["shrinkage"], halves.shrinkage.first(), close)
        yield Figure(f"Loss {name}", printed["loss"], halves.loss.sum(), near)
