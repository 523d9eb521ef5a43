"""Errors for a meta-analysis or a linear mixed model that trust its fitted variances less.

Knapp and Hartung (2003) scale the covariance by the residuals. The sandwich takes it from each
cluster's own residuals, and CR2 (Bell and McCaffrey 2002; Pustejovsky and Tipton 2018) first
restores what fitting took from them.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array, diags_array, eye_array
from scipy.sparse.linalg import splu

from ebayes.core.result import Fit
from ebayes.data.errors import InputError, check_choice, counted
from ebayes.inference.linear import PEAKS, Linear, fitted_part, linear_of, total_variances
from ebayes.marginals.registry import pairing
from ebayes.numerics.arrays import Array, Positions

KINDS = ("model", "knapp-hartung", "robust", "cr2")
_LARGEST_CLUSTER = 3000


class Covariance:
    """That of the rows with data about their coefficients' mean: diag(own) + TT′, or one matrix."""

    def __init__(self, fit: Fit) -> None:
        (marginal, point, _), used = fitted_part(fit), fit.model.informative
        model, self.whole = marginal.model, None
        self.t = csr_array((int(used.sum()), 0))
        if pairing(model).is_engine:
            system, fitted = marginal.system, marginal.under(point)
            values = (system.values @ system.widened(fitted.mode.root))[used, : system.entries]
            starts = system.entries * np.arange(len(values) + 1)
            entries = values.ravel(), system.index[used, : system.entries].ravel(), starts
            self.t = csr_array(entries, (len(values), system.count))
            self.t.eliminate_zeros()
            self.own = 1 / fitted.rows.curvature(model.likelihood.y, fitted.mode.phi)[used]
        else:
            self.own = total_variances(model, point)
        if (cov := model.likelihood.options.get("cov")) is not None:
            self.whole = np.array(cov, float)[np.ix_(used, used)]
            self.whole *= 1 if point.scale is None else point.scale[0]
            np.fill_diagonal(self.whole, self.own)

    @staticmethod
    def applies(fit: Fit) -> bool:
        model = fit.model
        is_linear = model.likelihood.is_normal and model.rows.width == 1 and not model.imported
        is_plain = all(level.is_plain for level in model.design.levels) and not model.grouped
        has_noise = bool(model.se[model.informative].all()) and not model.prior.is_mixture
        return is_linear and is_plain and has_noise and fit.method in (*PEAKS, "moments")

    def solve(self, right: Array) -> Array:
        """V⁻¹ times columns, by Woodbury's identity."""
        if self.whole is not None:
            return np.asarray(np.linalg.solve(self.whole, right), float)
        weighted, weight = right / self.own[:, None], diags_array(1 / self.own)
        if not self.t.shape[1]:
            return np.asarray(weighted)
        inner = splu((eye_array(self.t.shape[1]) + self.t.T @ weight @ self.t).tocsc())
        return np.asarray(weighted - weight @ self.t @ inner.solve(self.t.T @ weighted))

    def block(self, at: Positions) -> Array:
        if self.whole is not None:
            return np.asarray(self.whole[np.ix_(at, at)])
        return np.asarray(np.diag(self.own[at]) + (self.t[at] @ self.t[at].T).toarray())

    def is_within(self, codes: Positions) -> bool:
        """Whether rows of different clusters are independent."""
        if self.whole is not None:
            return not self.whole[codes[:, None] != codes].any()
        rows, columns = self.t.nonzero()
        return len(np.unique([columns, codes[rows]], axis=1).T) == len(np.unique(columns))


@dataclass(frozen=True, kw_only=True)
class _WithDf(Linear):
    spare: int

    def df(self, weights: Array) -> Array:
        return np.full(len(weights), float(self.spare))


@dataclass(frozen=True, kw_only=True)
class _Cr2(Linear):
    """For each cluster: U = A′V⁻¹XC, whose rows weigh its residuals; U′VU, and X′U."""

    squares: Array
    crossed: Array
    bread: Array

    def df(self, weights: Array) -> Array:
        """That of a quadratic form in normal residuals, with the fitted covariance."""
        each = []
        for row in weights:
            through_fit, alone = self.crossed @ row, self.squares @ row @ row
            shared = np.einsum("cp,pq,cq->c", through_fit, self.bread, through_fit)
            gram = self.bread @ through_fit.T @ through_fit
            squares = alone @ alone - 2 * alone @ shared + np.trace(gram @ gram)
            each.append((alone.sum() - shared.sum()) ** 2 / squares)
        return np.array(each)


def with_errors(fit: Fit, errors: str, cluster: Any) -> Linear:
    needs_clusters = check_choice("kind of errors", errors, KINDS, "`errors=`") in KINDS[2:]
    if needs_clusters != (cluster is not None):
        raise InputError("`cluster=` goes with `errors=` robust or cr2. Give both, or neither.")
    linear = linear_of(fit)
    if errors == "model":
        return linear
    if not Covariance.applies(fit):
        raise InputError(
            f"{errors} errors are for normal rows with errors above zero and plain grouping terms, "
            "fitted by reml, ml, adm or moments without `by=`. Leave out `errors=`."
        )
    model, covariance = linear.model, Covariance(fit)
    design, used = model.design, model.informative
    basis = design.basis[used]
    residuals = (model.likelihood.y - design.offset)[used]
    residuals = residuals - basis @ np.linalg.solve(design.to_coef, linear.estimate)
    solved = covariance.solve(np.column_stack([basis, residuals]))
    bread, none = np.linalg.inv(basis.T @ solved[:, :-1]), linear.changes[:0]
    if errors == "knapp-hartung":
        scale = residuals @ solved[:, -1] / (spare := len(basis) - design.size)
        cov = scale * design.to_coef @ bread @ design.to_coef.T
        return _WithDf(model, linear.estimate, cov, none, spare=spare)
    members = _clusters(fit, cluster, covariance)
    influence = solved[:, :-1] @ bread @ design.to_coef.T  # each residual's, on the coefficients
    if errors == "robust":
        moves = np.array([residuals[at] @ influence[at] for at in members])
        cov = moves.T @ moves * len(members) / (spare := len(members) - design.size)
        return _WithDf(model, linear.estimate, cov, none, spare=spare)
    parts = [
        _restored(
            covariance.block(at), basis[at], np.asarray(bread, float), influence[at], residuals[at]
        )
        for at in members
    ]
    moves, squares, crossed = map(np.array, zip(*parts, strict=True))
    more = {"squares": squares, "crossed": crossed, "bread": bread}
    return _Cr2(model, linear.estimate, moves.T @ moves, none, **more)


def _clusters(fit: Fit, cluster: Any, covariance: Covariance) -> list[Positions]:
    model = fit.model
    codes = model.rows.keys("cluster", cluster)[model.informative].factorize()[0]
    sizes, least = np.bincount(codes), model.design.size + 2
    if len(sizes) < least:
        raise InputError(
            f"There are too few clusters: {len(sizes)}, where "
            f"{counted(model.design.size, 'coefficient')} need {least}. Leave out `errors=`."
        )
    if not covariance.is_within(codes):
        raise InputError(
            "Some groups or correlated errors reach across the clusters, which must be "
            "independent. Give `cluster=` a column that holds each of those whole."
        )
    return np.split(np.argsort(codes, kind="stable"), sizes.cumsum()[:-1])


def _restored(
    block: Array, basis: Array, bread: Array, influence: Array, residuals: Array
) -> tuple[Array, Array, Array]:
    """With A, for which A·e has the cluster's own covariance again."""
    if len(block) > _LARGEST_CLUSTER:
        raise InputError(f"cr2 takes clusters of up to {_LARGEST_CLUSTER:,} rows. Use robust.")
    root = np.linalg.cholesky(block)
    values, vectors = np.linalg.eigh(root.T @ (block - basis @ bread @ basis.T) @ root)
    is_kept = values > 1e-12 * values.max()  # a coefficient may belong to this cluster alone
    turned = root @ vectors[:, is_kept]
    weights = turned / np.sqrt(values[is_kept]) @ (turned.T @ influence)
    return residuals @ weights, weights.T @ block @ weights, basis.T @ weights
