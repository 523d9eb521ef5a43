"""How far Laplace's method errs for counts, judged by quadrature over the largest grouping."""

from dataclasses import replace

import numpy as np

from ebayes.marginals.latent_gaussian.laplace import Mode
from ebayes.marginals.latent_gaussian.objective import Objective, Trial
from ebayes.marginals.latent_gaussian.system import System
from ebayes.numerics import tall
from ebayes.terms.design import fixed_design
from ebayes.terms.groups import Groups
from ebayes.terms.placed import Placed


def laplace_error(mode: Mode) -> float | None:
    """How far quadrature over the largest grouping would move its variances, in standard errors.

    The other effects stay at their mode, so that its groups are independent. So do the neighbours
    of an effect in space or time. None for normal rows, and for a term too wide to integrate.
    """
    whole = mode.system
    if whole.rows.linear or not whole.levels or whole.columns[0].stop > 4 or whole.levels[0].mix:
        return None
    at, columns = whole.effects[0], whole.columns[0]
    level, latent, kept = whole.levels[0], mode.latent, np.r_[columns, whole.width]
    variances = (mode.root @ mode.root.T)[np.ix_(kept, kept)]
    if not level.is_plain:
        (first, second), entries = whole.markov.pairs.T, mode.precision.entries
        sd = np.asarray(np.bincount(first, entries * (first == second)) ** -0.5, float)
        latent = mode.precision.times(latent) * sd**2
        level = Placed(Groups(level.key, (), level.labels), level.codes, sd[level.codes, None])
        variances[0, 0] *= np.mean(level.values**2)
    effects = tall.applied(mode.index[:, columns], mode.t[:, columns], latent[:, None])
    design = replace(fixed_design(mode.eta - effects[:, 0]), levels=(level,))
    system = System(design, whole.rows.under(mode.psi).held(), whole.scale)
    nodes = {1: 11, 2: 7}.get(system.width, 5)
    rough, fine = (Trial(Objective(system, False, n), variances, latent[at]) for n in (1, nodes))
    start = int(system.rows.has_variance)
    gap, information = (fine.model[1] - rough.model[1])[start:], rough.model[2][start:, start:]
    return float(np.sqrt(abs(gap @ np.linalg.lstsq(information, gap)[0])))
