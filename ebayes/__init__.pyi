from . import datasets
from .core.likelihood import Likelihood
from .core.result import Fit
from .data.errors import InputError
from .decisions.budget import allocate
from .decisions.ranks import rank
from .decisions.sharing import sharing
from .decisions.thresholds import control_limits, threshold
from .evaluation.backtest import Backtest, backtest
from .evaluation.calibration import calibrate
from .evaluation.comparison import Comparison, compare
from .evaluation.components import variance_components
from .evaluation.diagnosis import diagnose
from .evaluation.frequentist import stein_risk
from .evaluation.holdout import validate
from .evaluation.resampling import influence, prior_errors
from .evaluation.risk import probability_exceeds, risk_curves
from .evaluation.selection import cross_validate
from .evaluation.simulation import Simulation, simulate
from .evaluation.targets import rank_targets
from .fitting.fit import fit
from .fitting.sample import sample
from .fitting.to_arviz import to_arviz
from .fitting.twins import to_pymc
from .formulas import from_formula
from .inference.anova import anova
from .inference.areas import area_means
from .inference.coefficients import coefficients
from .inference.combine import combine
from .inference.egger import egger
from .inference.means import means
from .inference.residuals import residuals
from .inference.standardize import standardize
from .io.saved import load
from .io.tables import read_table
from .marginals.imported.reading import from_pymc
from .models import Binomial, MultiBinomial, MultiNormal, Normal, Poisson
from .records.contrasts import contrast
from .records.optimism import optimism
from .records.summaries import summarize
from .report.analysis_plots import plot_fitted, plot_means
from .report.check_plots import plot_check, plot_trace
from .report.decision_plots import plot_funnel, plot_ranks
from .report.forest_plot import plot_forest
from .report.level_plots import plot_effects, plot_lines
from .report.map_plots import plot_map, plot_time
from .report.prior_plots import plot_risk, plot_variance
from .report.shape_plots import plot_priors
from .report.study_plots import (
    plot_backtest,
    plot_influence,
    plot_simulation,
    plot_stein_risk,
)
from .report.unit_plots import plot_intervals, plot_residuals, plot_shrinkage
from .report.vector_plots import plot_correlation, plot_pair, plot_sharing
from .stein.targets import Target
from .terms.term import Term

__version__: str

__all__ = [
    "Backtest",
    "Binomial",
    "Comparison",
    "Fit",
    "InputError",
    "Likelihood",
    "MultiBinomial",
    "MultiNormal",
    "Normal",
    "Poisson",
    "Simulation",
    "Target",
    "Term",
    "allocate",
    "anova",
    "area_means",
    "backtest",
    "calibrate",
    "coefficients",
    "combine",
    "compare",
    "contrast",
    "control_limits",
    "cross_validate",
    "datasets",
    "diagnose",
    "egger",
    "fit",
    "from_formula",
    "from_pymc",
    "influence",
    "load",
    "means",
    "optimism",
    "plot_backtest",
    "plot_check",
    "plot_correlation",
    "plot_effects",
    "plot_fitted",
    "plot_forest",
    "plot_funnel",
    "plot_influence",
    "plot_intervals",
    "plot_lines",
    "plot_map",
    "plot_means",
    "plot_pair",
    "plot_priors",
    "plot_ranks",
    "plot_residuals",
    "plot_risk",
    "plot_sharing",
    "plot_shrinkage",
    "plot_simulation",
    "plot_stein_risk",
    "plot_time",
    "plot_trace",
    "plot_variance",
    "prior_errors",
    "probability_exceeds",
    "rank",
    "rank_targets",
    "read_table",
    "residuals",
    "risk_curves",
    "sample",
    "sharing",
    "simulate",
    "standardize",
    "stein_risk",
    "summarize",
    "threshold",
    "to_arviz",
    "to_pymc",
    "validate",
    "variance_components",
]
