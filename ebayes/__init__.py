"""Empirical Bayes: Stein rules and marginal-likelihood fits, each with its PyMC twin."""

from ebayes import datasets
from ebayes.bayes.sampling import sample
from ebayes.bayes.twins import to_pymc
from ebayes.core.errors import InputError
from ebayes.core.result import Fit
from ebayes.decisions.budget import allocate
from ebayes.decisions.ranks import rank
from ebayes.decisions.thresholds import control_limits, threshold
from ebayes.evaluation.backtest import Backtest, backtest
from ebayes.evaluation.calibration import calibrate
from ebayes.evaluation.comparison import Comparison, compare
from ebayes.evaluation.frequentist import stein_risk
from ebayes.evaluation.holdout import validate
from ebayes.evaluation.resampling import influence, prior_errors
from ebayes.evaluation.risk import probability_exceeds, risk_curves
from ebayes.evaluation.selection import cross_validate
from ebayes.evaluation.simulation import Simulation, simulate
from ebayes.evaluation.targets import rank_targets
from ebayes.families.binomial import Binomial
from ebayes.families.fitting import fit
from ebayes.families.multivariate import MultiBinomial, MultiNormal
from ebayes.families.normal import Normal
from ebayes.families.poisson import Poisson
from ebayes.records.optimism import optimism
from ebayes.records.summaries import summarize
from ebayes.report.decision_plots import plot_funnel, plot_ranks
from ebayes.report.prior_plots import plot_risk, plot_variance
from ebayes.report.shape_plots import plot_priors
from ebayes.report.study_plots import (
    plot_backtest,
    plot_influence,
    plot_simulation,
    plot_stein_risk,
)
from ebayes.report.unit_plots import plot_intervals, plot_residuals, plot_shrinkage
from ebayes.report.vector_plots import plot_correlation, plot_pair, plot_trace
from ebayes.stein.targets import Target

__version__ = "0.1.0"

__all__ = [
    "Backtest",
    "Binomial",
    "Comparison",
    "Fit",
    "InputError",
    "MultiBinomial",
    "MultiNormal",
    "Normal",
    "Poisson",
    "Simulation",
    "Target",
    "allocate",
    "backtest",
    "calibrate",
    "compare",
    "control_limits",
    "cross_validate",
    "datasets",
    "fit",
    "influence",
    "optimism",
    "plot_backtest",
    "plot_correlation",
    "plot_funnel",
    "plot_influence",
    "plot_intervals",
    "plot_pair",
    "plot_priors",
    "plot_ranks",
    "plot_residuals",
    "plot_risk",
    "plot_shrinkage",
    "plot_simulation",
    "plot_stein_risk",
    "plot_trace",
    "plot_variance",
    "prior_errors",
    "probability_exceeds",
    "rank",
    "rank_targets",
    "risk_curves",
    "sample",
    "simulate",
    "stein_risk",
    "summarize",
    "threshold",
    "to_pymc",
    "validate",
]
