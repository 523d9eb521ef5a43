"""The ways to fit a user's PyMC model: at the peak of the marginal likelihood, or by quadrature."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ebayes.core.hyperprior import Hyperprior
from ebayes.core.method import Settings
from ebayes.data.errors import InputError, listing
from ebayes.hyper import importance
from ebayes.hyper.space import Space, Values
from ebayes.marginals.imported import description, roles
from ebayes.marginals.imported.accuracy import Accuracy, accuracy
from ebayes.marginals.imported.draws import Drawer, Drawn
from ebayes.marginals.imported.laplace import Integrator
from ebayes.marginals.imported.points import Point, about_peak, triangular_root
from ebayes.marginals.imported.quadrature import NODES
from ebayes.marginals.imported.search import Objective, Peaks, find_peaks, first_peak, needs_nodes
from ebayes.numerics.arrays import Array

_LARGE_PULL = 1.0  # in standard errors


@dataclass(frozen=True)
class Answer:
    drawn: Drawn
    means: dict[str, Array]
    """Of every variable. Under empirical Bayes they are at the fitted hyperparameters."""
    variances: dict[str, Array]
    """Of the targets, likewise."""
    prior: dict[str, Any]
    log_marginal: float
    boundary: bool
    converged: bool
    warnings: tuple[str, ...]
    diagnostics: dict[str, Any]
    points: importance.Points | None = None


def _nodes(integrator: Integrator, nodes: int | None) -> int:
    if nodes not in (None, 1) and integrator.owners is None:
        raise InputError(
            "Quadrature needs latent values that are independent given the hyperparameters, one to "
            "each term of the density. Leave out `nodes=`, or put the shared ones in `hyper=`."
        )
    return 1 if nodes == 1 else max(nodes or 0, NODES)


def _moments(drawn: Drawn) -> tuple[dict[str, Array], dict[str, Array]]:
    means = {name: draws.mean(axis=0) for name, draws in drawn.draws.items()}
    means |= {name: rows[0].reshape(means[name].shape) for name, rows in drawn.figures.items()}
    return means, {name: rows[1] ** 2 for name, rows in drawn.figures.items()}


def at_peak(
    integrator: Integrator,
    method: str,
    settings: Settings,
    nodes: int | None,
    rng: np.random.Generator,
) -> Answer:
    program = integrator.program
    peaks = find_peaks(integrator, method == "map", _nodes(integrator, nodes))
    fitted, nodes = peaks.fitted, peaks.objective.nodes
    prior = description.of_peaks(program, peaks, settings.level)
    at, drawer = integrator.expand(fitted.x), Drawer(integrator, nodes, settings.level, rng)
    assert at is not None
    log_marginal = integrator.log_marginal(fitted.x, nodes)
    approximation = accuracy(integrator, at, nodes, drawer.count())
    # If they give only means and variances, fewer draws will do.
    count = max(drawer.count() // 16 * 2, 100) if settings.adjusted else drawer.count()
    means, variances = _moments(drawn := drawer.over([Point.at(fitted.x)], np.ones(1), count))
    if settings.adjusted:
        del drawn  # so that two sets of draws are never held at once
        drawn = drawer.over(*about_peak(peaks.adjustment, peaks.adjusted), drawer.count())

    notes = [approximation.warning] if approximation.is_poor else []
    if edge := sorted({program.names[i] for i in np.flatnonzero(fitted.edge)}):
        notes.append(
            f"The likelihood is highest at the edge of the range of {', '.join(edge)}. If that is "
            "a spread, the units are pooled completely, which rarely means that they are truly "
            "alike. The method map, or full Bayes, avoids that."
        )
    if not fitted.converged:
        notes.append(
            "The search for the hyperparameters did not settle. Give them an initval near their "
            "likely values, or use eb.sample."
        )
    notes += [*peaks.notes, *(_ignored_priors(program, peaks) if method == "ml" else ())]
    diagnostics = {"pareto_k": approximation.pareto_k, "nodes": nodes, "iterations": fitted.steps}
    return Answer(
        drawn,
        means,
        variances,
        prior,
        log_marginal,
        bool(edge),
        fitted.converged,
        tuple(notes),
        diagnostics,
    )


def _ignored_priors(program: Any, peaks: Peaks) -> list[str]:
    """What the user may have meant as a prior, and `ml` does not treat as one."""
    source, notes = program.source, []
    if source.priors is None and (names := roles.potentials_of_hyper(source.graph, source.hyper)):
        notes.append(
            f"The potential {listing(names)} depends on hyperparameters alone, and was counted as "
            f"likelihood. If it is a prior, give `priors={names}`; if not, `priors=[]`."
        )
    if source.reserved and not peaks.notes:
        fitted = peaks.adjusted
        with np.errstate(all="ignore"):
            slope = program.log_prior(source.reserved, ())(fitted.x)[1]
        pull = np.abs(fitted.axes @ (slope @ fitted.axes)) / np.linalg.norm(fitted.axes, axis=1)
        pull = np.where(np.isin(program.names, source.reserved), np.nan_to_num(pull), 0)
        if pull.max() > _LARGE_PULL:
            notes.append(
                f"The prior of {program.names[pull.argmax()]} is at odds with the data, and ml "
                "ignores it. The method map keeps it."
            )
    return notes


def by_quadrature(
    integrator: Integrator, settings: Settings, nodes: int | None, rng: np.random.Generator
) -> Answer:
    """Full Bayes under the model's own priors, by importance sampling over h."""
    program, everything = integrator.program, integrator.program.prior_terms[0]
    importance.check_size(len(program.start))
    objective = Objective.of(integrator, everything, everything)
    peak, nodes = first_peak(objective), _nodes(integrator, nodes)
    if not peak.converged or peak.edge.any():
        raise InputError("The quadrature found no posterior to integrate. Use sample.")
    objective = replace(objective, nodes=nodes if needs_nodes(integrator, peak, nodes) else 1)
    is_scale = np.array(program.transform_names()) == "log"
    root = triangular_root(peak.axes[~is_scale])

    def as_h(values: Values) -> Array:
        h = np.empty((*values.sds.shape[:-1], len(is_scale)))
        h[..., is_scale] = np.log(values.sds)
        h[..., ~is_scale] = peak.x[~is_scale] + values.slopes @ root.T
        return h

    def evidence(values: Values) -> tuple[float, None]:
        """With the priors, as a density in the scales themselves."""
        return objective.height(as_h(values)) - float(np.log(values.sds).sum()), None

    flat = Hyperprior("flat", 1.0, np.inf, np.empty(0), np.empty((0, 0)))
    start = Values(np.exp(peak.x[is_scale]), np.empty(0), np.zeros(len(root)))
    points = importance.weighted_points(Space(flat, start), evidence)
    h = as_h(points.values)
    chosen, weight = np.arange(len(h)), points.weight
    if len(h) * integrator.size > 100_000:
        chosen, weight = importance.fewer(points)
    drawer = Drawer(integrator, objective.nodes, settings.level, rng, objective.nodes == 1)
    drawn = drawer.over([Point.at(point) for point in h[chosen]], weight, drawer.count())
    prior = description.of_points(program, h, points.weight, settings.level)
    for name in (name for name in program.source.hyper if name not in program.names):
        prior |= description.of_figures(name, drawn.figures[name], drawn.draws[name].shape[1:])
    at = integrator.expand(points.weight @ h)
    approximation = Accuracy(np.inf, np.inf, np.inf)
    if at is not None:
        approximation = accuracy(integrator, at, objective.nodes, drawer.count())
    notes = [f"{importance.UNTRUSTED}. {approximation.warning}"] if approximation.is_poor else []
    return Answer(
        drawn,
        *_moments(drawn),
        prior,
        integrator.log_marginal(points.weight @ h, objective.nodes),
        False,
        not notes,
        tuple(notes),
        {"nodes": objective.nodes},
        points,
    )
