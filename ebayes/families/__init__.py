"""One folder a likelihood, beside the machinery that they share."""

from ebayes.core.model import Model
from ebayes.families.binomial import Binomial
from ebayes.families.multivariate import MultiBinomial, MultiNormal
from ebayes.families.normal import Normal
from ebayes.families.poisson import Poisson

FAMILIES: tuple[type[Model], ...] = (Normal, Binomial, Poisson, MultiNormal, MultiBinomial)
