"""`ml` in many groups of counts at once."""

import re
from typing import Any

import numpy as np

from ebayes.core.method import Settings, Solution
from ebayes.core.model import Model, subset
from ebayes.core.priors import Priors
from ebayes.hyper.intervals import allowed_drop
from ebayes.marginals.conjugate_counts.marginal import ConjugateCounts
from ebayes.marginals.conjugate_counts.methods import fit_notes, spread_figures
from ebayes.marginals.scalar import few_units_notes
from ebayes.numerics.arrays import Array, Mask, Positions, blocks, threaded
from ebayes.posteriors.grouped import Member, Together
from ebayes.posteriors.reconciled import FEW

_MANY = 50  # with fewer groups, loading the compiled kernels takes about as long as it saves
_LARGEST = 5000  # a larger group is quicker on its own
_WIDEST = 12  # coefficients
_LEARNT = re.compile(r"\b(center|scale|poly|bs|cr)\s*\(")  # such terms differ from group to group


def solutions(model: Model, settings: Settings, groups: list[Positions]) -> list[Solution | None]:
    by_group: list[Solution | None] = [None] * len(groups)
    design, marginal = model.design, ConjugateCounts(model)
    if len(groups) < _MANY or design.size > _WIDEST or _LEARNT.search(model.formula or ""):
        return by_group
    from ebayes.marginals.conjugate_counts.group_search import fit_groups
    from ebayes.marginals.conjugate_counts.stacked import StackedCounts

    chosen, order, starts, change = _suitable(model, groups)
    if not len(chosen):
        return by_group
    counts, sizes = marginal.counts, np.diff(starts)
    y, n, codes = counts.count[order], counts.size[order], np.arange(len(chosen)).repeat(sizes)
    basis = np.ascontiguousarray(np.einsum("ip,ipq->iq", design.basis[order], change[codes]))
    inverse = np.linalg.pinv(_grams(basis, n, starts), hermitian=True)
    leverage = n * np.einsum("ip,ipq,iq->i", basis, inverse[codes], basis)
    table = np.array([y, n, np.broadcast_to(design.offset, len(model))[order], leverage])
    binary, options = model.support[1] == 1, (allowed_drop(settings.level), settings.adjusted)

    def solve(part: slice) -> tuple[Array, Array, Array]:
        edges = starts[part.start : part.stop + 1]
        at = slice(edges[0], edges[-1])
        figures, points, nodes = fit_groups(
            binary, table[:, at].copy(), basis[at], edges - edges[0], *options
        )
        figures[np.isnan(figures).any(axis=1), -1] = 0
        return figures, points, nodes[np.arange(nodes.shape[1]) < figures[:, -1:]]

    solved = threaded(solve, blocks(len(chosen), budget=64))
    figures, points, nodes = map(np.concatenate, zip(*solved, strict=True))
    figures[:, 4] += np.add.reduceat(
        marginal.pair.log_constant(y, n) + (0 if binary else y * np.log(n)), starts[:-1]
    )
    if not (settled := figures[:, -1] > 0).any():
        return by_group
    chosen, sizes = chosen[settled], sizes[settled]
    figures, points, change = figures[settled], points[settled], change[settled]
    lengths = figures[:, -1].astype(np.intp)
    fitted = _as_priors(np.ones(len(chosen)), figures[:, 0], points, change)
    priors = point = fitted.definite()
    if settings.adjusted:
        rest = nodes[:, 2:].reshape(len(nodes), design.size + 1, design.size)
        priors = _as_priors(nodes[:, 0], nodes[:, 1], rest, change.repeat(lengths, axis=0))
    rows = [groups[g] for g in chosen]
    at, codes = np.concatenate(rows), np.arange(len(rows)).repeat([*map(len, rows)])
    stack = StackedCounts(subset(model, at), codes, priors, np.r_[0, lengths.cumsum()], point)
    capped = (sizes - design.size <= FEW) & settings.adjusted
    together = Together(stack, at, capped, settings.level)
    for number, arguments in enumerate(_described(model, fitted, figures, sizes)):
        by_group[chosen[number]] = Solution(Member(together, number), *arguments)
    return by_group


def _suitable(model: Model, groups: list[Positions]) -> tuple[Positions, Positions, Positions, Any]:
    """The groups that the kernel can take, and their units with data, group after group.

    With them comes, for each group, the matrix that makes its part of the basis orthonormal.
    """
    counts, size = ConjugateCounts(model).counts, model.design.size
    order, codes = np.concatenate(groups), np.arange(len(groups)).repeat([*map(len, groups)])
    order, codes = (array[counts.informative[order]] for array in (order, codes))
    units = np.bincount(codes, minlength=len(groups))
    fit: Mask = (units > size) & (units <= _LARGEST)
    fit[codes[counts.fractional[order]]] = False
    kept = order[fit[codes]]
    gram = _grams(model.design.basis[kept], np.ones(len(kept)), np.r_[0, units[fit].cumsum()])
    values, vectors = np.linalg.eigh(gram / units[fit, None, None])
    whole = (values > 1e-9 * values.sum(axis=1, keepdims=True)).all(axis=1)
    fit[fit] = whole
    change = vectors[whole] / np.sqrt(values[whole, None])
    return np.flatnonzero(fit), order[fit[codes]], np.r_[0, units[fit].cumsum()], change


def _grams(basis: Array, weight: Array, starts: Positions) -> Array:
    return np.add.reduceat(np.einsum("i,ip,iq->ipq", weight, basis, basis), starts[:-1])


def _as_priors(weight: Array, spread: Array, packed: Array, change: Array) -> Priors:
    """Each of `own` has coefficients and then their covariance, in its group's basis."""
    coef = np.einsum("jpq,jq->jp", change, packed[:, 0])
    return Priors(weight, coef, spread, change @ packed[:, 1:] @ change.swapaxes(1, 2))


def _described(model: Model, fitted: Priors, figures: Array, sizes: Positions) -> Any:
    """Each group's arguments for a `Solution`, after its posterior."""
    assert fitted.coef_cov is not None
    names, to_coef = model.design.names, model.design.to_coef
    se = np.sqrt(np.einsum("ap,jpq,aq->ja", to_coef, fitted.coef_cov, to_coef))
    named = model.row_parameter
    columns = (fitted.coef @ to_coef.T, se, figures, sizes)
    for coef, errors, group_figures, units in zip(
        *(part.tolist() for part in columns), strict=True
    ):
        spread, lower, upper, information, value, flat, events, _ = group_figures
        prior = {"coef": dict(zip(names, coef, strict=True))}
        prior |= {"coef_se": dict(zip(names, errors, strict=True))}
        prior |= spread_figures(named, spread, (lower, upper), information)  # type: ignore[arg-type]
        notes = few_units_notes(model, units) + fit_notes(spread, flat, events)
        yield prior, value, spread == 0, True, notes
