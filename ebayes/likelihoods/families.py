"""The likelihoods that `from_formula` knows by name."""

from ebayes.core.likelihood import Likelihood
from ebayes.likelihoods.beta import BetaLikelihood
from ebayes.likelihoods.binomial import BinomialLikelihood
from ebayes.likelihoods.gamma import GammaLikelihood
from ebayes.likelihoods.heavy_tails import StudentLikelihood
from ebayes.likelihoods.negative_binomial import NegativeBinomialLikelihood
from ebayes.likelihoods.normal import NormalLikelihood
from ebayes.likelihoods.ordinal import OrdinalLikelihood
from ebayes.likelihoods.poisson import PoissonLikelihood

SHIPPED: dict[str, type[Likelihood]] = {
    "normal": NormalLikelihood,
    "student": StudentLikelihood,
    "gamma": GammaLikelihood,
    "beta": BetaLikelihood,
    "binomial": BinomialLikelihood,
    "poisson": PoissonLikelihood,
    "negative-binomial": NegativeBinomialLikelihood,
    "ordinal": OrdinalLikelihood,
}
