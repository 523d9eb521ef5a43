"""The likelihoods that `from_formula` knows by name."""

from ebayes.core.likelihood import Likelihood
from ebayes.likelihoods.binomial import BinomialLikelihood
from ebayes.likelihoods.gamma import GammaLikelihood
from ebayes.likelihoods.normal import NormalLikelihood
from ebayes.likelihoods.poisson import PoissonLikelihood

SHIPPED: dict[str, type[Likelihood]] = {
    "normal": NormalLikelihood,
    "binomial": BinomialLikelihood,
    "poisson": PoissonLikelihood,
    "gamma": GammaLikelihood,
}
