"""Which plots the report has, and their captions."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

from ebayes.core.model import known_spread
from ebayes.core.result import Fit, new_unit
from ebayes.evaluation.comparison import Comparison, judged, reference
from ebayes.report import level_plots, map_plots, prior_plots, shape_plots, unit_plots, vector_plots
from ebayes.report.chains import is_sampled
from ebayes.report.check_plots import OF_DATA, plot_check, plot_trace, shown_of_chains
from ebayes.report.forest_plot import plot_forest

Figures: TypeAlias = list[tuple[str, str, Callable[..., Any]]]
"""Each one's title, its caption, and what draws it on `ax=`."""

_CHECKS = {
    "loo-pit": (
        "Are the predictions calibrated?",
        "The line should stay in the band. A wave means too little or too much spread, and an "
        "arch a wrong mean.",
    ),
    "predictive": (
        "Do simulated data look like the real ones?",
        "The black line should lie among the blue ones.",
    ),
    "ranks": ("Do the chains agree?", "Each chain's bars should be level, near its dashed line."),
    "energy": (
        "Does the sampler reach the tails?",
        "The two curves should be of like width. A narrow dashed one means slow progress.",
    ),
    "divergences": (
        "Where the sampler diverged",
        "Crosses that gather in one place mark a part of the posterior that it may have missed.",
    ),
    "prior": (
        "What the data added to the hyperprior",
        "A posterior that follows the hyperprior, or lies far out in its tail, depends on it.",
    ),
}


def check_figures(comparison: Comparison) -> Figures:
    eb, full = judged(comparison), reference(comparison)
    tested = comparison.checks["check"].str.contains("PIT").any()
    plots: Figures = [
        (*_CHECKS[show], partial(plot_check, eb, show)) for show in OF_DATA * int(tested)
    ]
    if not is_sampled(full):
        return plots
    caption = "They should overlap, and none should drift or stick."
    plots.append(("The chains", caption, partial(plot_trace, full)))
    return plots + [
        (*_CHECKS[show], partial(plot_check, full, show)) for show in shown_of_chains(full)
    ]


def result_figures(comparison: Comparison) -> Figures:
    eb, of = judged(comparison), prior_plots.main_level(judged(comparison))
    plots: Figures = [
        (
            "How far each unit moves",
            "Each line joins a raw value to its estimate. Lines cross when a noisy unit is "
            "pulled past a precise one.",
            partial(unit_plots.plot_shrinkage, eb, of=of),
        ),
        (
            "Intervals by method",
            "Where the methods' lines agree, the choice between them does not matter.",
            partial(unit_plots.plot_intervals, comparison, of=of, most=10),
        ),
        (
            "Risk, if the true values varied more or less",
            "Lower is better. Read the curves above the grey area, which marks the variances "
            "that the data support.",
            partial(prior_plots.plot_risk, eb, of=of),
        ),
        (
            "The chance that shrinking wins",
            "Above one half, the estimates are more likely than the raw values to be closer to "
            "the truth, or to order it better.",
            partial(prior_plots.plot_risk, eb, "probability", of=of),
        ),
        (
            "How well the variance is known",
            "Empirical Bayes uses the one value at the dashed line. Full Bayes averages over the "
            "whole green curve.",
            partial(prior_plots.plot_variance, comparison),
        ),
        (
            "Does the prior fit?",
            "Points far outside the band are units that the prior does not describe, and that "
            "may be shrunk too far.",
            partial(unit_plots.plot_residuals, eb),
        ),
    ]
    if eb.model.imported:  # it has no one variance, and without raw values only intervals to show
        return plots[:4] if eb.model.informative.any() else plots[1:2]
    if of is None and not eb.model.prior.has_spread:  # a plain regression has no prior to show
        return [plots[1], ("Does the family fit?", "Points should stay in the band.", plots[5][2])]
    if known_spread(eb.model) is not None:
        del plots[4]
    if new_unit(eb) is not None and len(eb.model) <= 25:
        caption = (
            "The diamond is the mean. The bar below it is where a new unit's truth should lie."
        )
        plots.insert(2, ("Forest plot", caption, partial(plot_forest, eb)))
    if of is not None:  # all but the residuals are of that level
        plots[:-1] = [(f"{name} ({of})", text, draw) for name, text, draw in plots[:-1]]
    if comparison.shape is not None:
        plots += [
            (
                "Which shape of prior fits?",
                "Each line is the spread of raw values that a fitted prior predicts. A good one "
                "follows the grey bars, in the tails too.",
                partial(shape_plots.plot_priors, comparison),
            ),
            (
                "The fitted priors",
                "A steep rise marks true values that many units share.",
                partial(shape_plots.plot_priors, comparison, "prior"),
            ),
        ]
    if eb.model.rows.width > 1:
        plots += _vector_plots(eb)
    return _level_plots(eb) + plots


def _level_plots(eb: Fit) -> Figures:
    plots: Figures = []
    if map_plots.has_outlines(eb):
        caption = "The first two share a scale. The third shows where the data are sure of it."
        plots.append(("Maps", caption, partial(map_plots.plot_map, eb)))
    if keys := map_plots.time_terms(eb):
        caption = "Each period borrows from those around it. The crosses are the raw values."
        plots.append(("Over time", caption, partial(map_plots.plot_time, eb)))
    for key in keys * (len(eb.model.design.levels) > 1 and not eb.model.grouped):
        caption = "This term's own part of the estimates, on the scale of the link."
        plots.append((f"The effects of {key}", caption, partial(map_plots.plot_time, eb, key)))
    for level in (grouping for grouping in eb.model.design.levels[:4] if grouping.key not in keys):
        for term in level.names[:3]:
            caption = "Groups with little data are pulled furthest, and have the widest intervals."
            if level.term.is_curve:
                caption = (
                    "How the curve bends away from its straight line, on the scale of the link."
                )
            draw = partial(level_plots.plot_effects, eb, level.key, term)
            plots.append((f"The effects of {level.key}: {term}", caption, draw))
        if (
            level is eb.model.design.levels[0]
            and level.is_plain
            and level_plots.covariate(eb, level)
        ):
            caption = (
                "Each shrunken line is a compromise between the group's own and the pooled one."
            )
            plots.append((f"Lines by {level.key}", caption, partial(level_plots.plot_lines, eb)))
    return plots


def _vector_plots(eb: Fit) -> Figures:
    plots: Figures = [
        (
            "How the categories go together",
            "The stronger a correlation, the more one category's score says about the other.",
            partial(vector_plots.plot_correlation, eb),
        ),
        (
            "Two categories at once",
            "Each line runs from a unit's raw pair to its estimate. Units are pulled towards the "
            "pattern that the others share, not only towards the mean.",
            partial(vector_plots.plot_pair, eb),
        ),
    ]
    if vector_plots.traces(eb):
        caption = "The likelihood should rise at every step of EM, and then level off."
        plots.append(("The search for the prior", caption, partial(plot_trace, eb)))
    return plots
