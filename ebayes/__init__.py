"""Empirical Bayes: Stein rules and marginal-likelihood fits, each with its PyMC twin."""

from ebayes import datasets
from ebayes.bayes.sampling import sample
from ebayes.bayes.twins import to_pymc
from ebayes.core.errors import InputError
from ebayes.core.result import Fit
from ebayes.evaluation.comparison import Comparison, compare
from ebayes.evaluation.holdout import validate
from ebayes.evaluation.risk import probability_exceeds, risk_curves
from ebayes.evaluation.targets import rank_targets
from ebayes.families.binomial import Binomial
from ebayes.families.fitting import fit
from ebayes.families.multivariate import MultiBinomial, MultiNormal
from ebayes.families.normal import Normal
from ebayes.families.poisson import Poisson
from ebayes.report.prior_plots import plot_risk, plot_variance
from ebayes.report.unit_plots import plot_intervals, plot_residuals, plot_shrinkage
from ebayes.report.vector_plots import plot_correlation, plot_pair, plot_trace
from ebayes.stein.targets import Target

__version__ = "0.1.0"

__all__ = [
    "Binomial",
    "Comparison",
    "Fit",
    "InputError",
    "MultiBinomial",
    "MultiNormal",
    "Normal",
    "Poisson",
    "Target",
    "compare",
    "datasets",
    "fit",
    "plot_correlation",
    "plot_intervals",
    "plot_pair",
    "plot_residuals",
    "plot_risk",
    "plot_shrinkage",
    "plot_trace",
    "plot_variance",
    "probability_exceeds",
    "rank_targets",
    "risk_curves",
    "sample",
    "to_pymc",
    "validate",
]
