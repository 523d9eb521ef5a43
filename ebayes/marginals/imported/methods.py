"""The hyperparameters that maximise the marginal likelihood, and the draws that follow."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri, softmax

from ebayes.core.method import Settings
from ebayes.core.priors import evenly_spaced
from ebayes.data.errors import InputError
from ebayes.hyper.entries import entries
from ebayes.marginals.imported.laplace import Expansion, Integrator
from ebayes.marginals.imported.quadrature import NODES
from ebayes.marginals.imported.search import Peaks, find_peaks
from ebayes.numerics.arrays import Array, blocks
from ebayes.numerics.pareto import pareto_k
from ebayes.posteriors.drawn import MOST_UNIT_DRAWS

POOR = 0.7
"""The Pareto k above which importance weights are too uneven to trust (Vehtari and others 2024)."""


@dataclass(frozen=True)
class Answer:
    draws: dict[str, Array]
    means: dict[str, Array]
    variance: Array
    """Of the units. Both are at the fitted hyperparameters."""
    prior: dict[str, Any]
    log_marginal: float
    boundary: bool
    converged: bool
    warnings: tuple[str, ...]
    diagnostics: dict[str, Any]


def solve(
    integrator: Integrator,
    method: str,
    settings: Settings,
    nodes: int | None,
    rng: np.random.Generator,
) -> Answer:
    program, size = integrator.program, integrator.arrow.size
    integrator.last = program.latent_start
    possible = size > 0 and nodes != 1 and integrator.owners is not None
    if nodes not in (None, 1) and not possible:
        raise InputError(
            "Quadrature needs latent values that are independent given the hyperparameters, one to "
            "each term of the density. Leave out `nodes=`, or put the shared ones in `hyper=`."
        )
    peaks = find_peaks(integrator, method == "map", max(nodes or 0, NODES) if possible else 1)
    at = integrator.expand(peaks.fitted.x)
    assert at is not None
    largest = max(value.size for value in program.values(at.h, at.u).values())
    count = 2 * int(np.clip(MOST_UNIT_DRAWS / 4 // largest, 100, 2000))
    draws = _draws(integrator, [(at, count)], peaks.nodes, rng)
    means = {name: samples.mean(axis=0) for name, samples in draws.items()}
    variance = draws[program.source.units].var(axis=0)
    if settings.adjusted:
        draws = _draws(integrator, _hyper_draws(integrator, peaks, count, rng), peaks.nodes, rng)
    k = _pareto_k(integrator.log_ratios(at, count, peaks.nodes, rng)) if size else 0.0
    edge = sorted({program.names[i] for i in np.flatnonzero(peaks.fitted.edge)})
    notes = [
        f"The approximation is poor: its Pareto k is {k:.2f}, above {POOR}. The estimates and "
        "intervals may be off, so compare them with those of eb.sample." * (k > POOR),
        f"The likelihood is highest at the edge of the range of {', '.join(edge)}. If that is a "
        "spread, the units are pooled completely, which rarely means that they are truly alike. "
        "The method map, or full Bayes, avoids that." * bool(edge),
        "The search for the hyperparameters did not settle. Give them an initval near their likely "
        "values, or use eb.sample." * (not peaks.fitted.converged),
    ]
    return Answer(
        draws,
        means,
        variance,
        _described(program, peaks, settings.level, rng),
        integrator.log_marginal(at.h, peaks.nodes),
        bool(edge),
        peaks.fitted.converged,
        (*filter(None, notes), *peaks.notes),
        {"pareto_k": k, "nodes": peaks.nodes, "iterations": peaks.fitted.steps},
    )


def _scores(count: int, size: int, rng: np.random.Generator) -> Array:
    """Normal values in ± pairs of rows, whose columns each hold the same even quantiles.

    Means of one latent value, or of sums of them, then have next to no simulation error.
    """
    even = ndtri((np.arange(count) + 0.5) / count)
    pairs = np.tile(even[: count // 2] / even.std(), (size, 1))
    pairs = (
        rng.permuted(pairs, axis=1, out=pairs)
        * (2 * rng.integers(2, size=pairs.shape, dtype=np.int8) - 1)
    ).T
    return np.stack([pairs, -pairs], axis=1).reshape(count, size)


def _draws(
    integrator: Integrator,
    points: list[tuple[Expansion, int]],
    nodes: int,
    rng: np.random.Generator,
) -> dict[str, Array]:
    """So many at each of some hyperparameters, in random order."""
    program, count = integrator.program, sum(expansion for _, expansion in points)
    scores, order = _scores(count, integrator.arrow.size, rng), iter(rng.permutation(count))
    drawn: dict[str, Array] = {}
    for (at, _), standard in zip(
        points, np.split(scores, np.cumsum([n for _, n in points])), strict=False
    ):
        parameters, draw = program.parameters(at.h), integrator.sampler(at, nodes)
        for part in blocks(len(standard), max(len(at.u), 1), 1 << 18):
            for u, j in zip(draw(standard[part]), order, strict=False):
                for name, values in (parameters | program.values(at.h, u)).items():
                    if name not in drawn:
                        drawn[name] = np.empty((count, *values.shape))
                    drawn[name][j] = values
    return drawn


def _hyper_draws(
    integrator: Integrator, peaks: Peaks, count: int, rng: np.random.Generator
) -> list[tuple[Expansion, int]]:
    """Points about the adjusted peak, resampled by their importance. Large models need few."""
    peak, free = peaks.adjusted, peaks.adjusted.axes.shape[1]
    half = int(np.clip(20_000 // (integrator.arrow.size + 1), free + 1, max(64, 2 * free)))
    standard = _scores(2 * half, free, rng)
    if half < 16 * free:  # so few are given exactly the right covariance
        standard = (
            np.vstack(
                [directions := np.linalg.qr(rng.standard_normal((half, free)))[0], -directions]
            )
            * half**0.5
        )
    expansions = [(z, integrator.expand(peak.x + peak.axes @ z)) for z in standard]
    points = [(z, at) for z, at in expansions if at is not None]
    if not points:
        raise InputError("No mode was found near the fitted values. Give `interval=` plug-in.")
    log_weight = [at.log_integral + peaks.adjustment(at.h) + z @ z / 2 for z, at in points]
    weight = (
        np.minimum(softmax(log_weight), len(points) ** -0.5)
        if half >= 16 * free
        else np.ones(len(points))
    )
    sizes = np.bincount(evenly_spaced(weight / weight.sum(), count // 2), minlength=len(points))
    return [(at, 2 * int(size)) for (_, at), size in zip(points, sizes, strict=True) if size]


def _pareto_k(log_ratios: Array) -> float:
    """Zero where the weights are as good as equal, since their tail then says nothing."""
    weight = softmax(log_ratios, axis=0).ravel() * len(log_ratios)
    if weight.var() < 0.01:
        return 0.0
    return min(pareto_k(weight), 10.0)


def _described(
    program: Any, peaks: Peaks, level: float, rng: np.random.Generator
) -> dict[str, Any]:
    """Errors are by the delta method, and limits those of the normal about the adjusted peak."""
    fitted, wide = peaks.fitted, peaks.adjusted
    near, far = program.parameters(fitted.x), {}
    if fitted.edge.any():
        with suppress(np.linalg.LinAlgError):
            far = program.parameters(fitted.x + 1000 * fitted.edge)
    for_errors = wide if fitted.edge.any() else fitted
    slopes = [
        [program.parameters(for_errors.x + s * 1e-3 * axis) for s in (1, -1)]
        for axis in for_errors.axes.T
    ]
    drawn = [
        program.parameters(wide.x + wide.axes @ z) for z in _scores(1000, wide.axes.shape[1], rng)
    ]
    prior: dict[str, Any] = {}
    for name, value in near.items():
        value = np.where(np.isnan(far.get(name, np.nan)), value, far.get(name, value))
        variance = (
            sum(((up[name] - down[name]) / 2e-3) ** 2 for up, down in slopes) + 0 * near[name]
        )
        low, high = np.quantile(
            [row[name] for row in drawn], [(1 - level) / 2, (1 + level) / 2], 0, method="hazen"
        )
        prior |= entries(name, value, variance**0.5, np.fmin(low, value), np.fmax(high, value))
    return prior
