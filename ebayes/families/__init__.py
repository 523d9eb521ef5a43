"""One folder a likelihood, beside the machinery that they share."""

from ebayes.core.protocol import Model
from ebayes.families.normal import Normal

FAMILIES: tuple[type[Model], ...] = (Normal,)
