"""Corners, steps and walls in the density of the latent variables, which Laplace's method needs to
be smooth. Importing this loads PyMC.

An operation such as abs or maximum changes its form where some gap changes its sign. It makes a
kink only if that gap can take both signs: abs(τ) of a positive τ makes none.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from ebayes.bayes import staged
from ebayes.data.errors import InputError
from ebayes.marginals.imported import graphs
from ebayes.marginals.imported.graphs import operands, operation
from ebayes.numerics.arrays import Array

_CORNERS = {"Abs", "Sign"}
_EXTREMES = {"Maximum", "Minimum", "ScalarMaximum", "ScalarMinimum", "Clip"}
_COMPARISONS = {"LT", "LE", "GT", "GE"}
_ROUNDINGS = {"Floor", "Ceil", "Trunc", "RoundHalfToEven", "RoundHalfAwayFromZero"}
_NEAR, _FAR = (0.1, 1.0), (3.0, 30.0, 1e3, 1e9)
"""How far the trial points are from the initial one."""
_GUARD = 1e-5  # a gap that gets no further past zero only guards against underflow


class _Suspect(NamedTuple):
    gap: Any
    branches: tuple[Any, ...] = ()
    """Those of a switch. They may be two forms of one function, each precise on its own side."""


def refuse_kinks(graph: Any, hyper: Sequence[str]) -> None:
    latent = [variable for variable in graph.free_RVs if variable.name not in hyper]
    random = [*latent, *graph.observed_RVs]
    written = [parameter for variable in random for parameter in variable.owner.inputs]
    suspects = [
        _Suspect(gap, tuple(branches))
        for suspect in _as_written([*written, *graph.potentials], {*graph.basic_RVs})
        if graphs.sources(graph, [suspect.gap]) - set(hyper)
        for gap, *branches in [graph.replace_rvs_by_values([suspect.gap, *suspect.branches])]
    ]
    suspects += _in_densities(graph.logp(random, jacobian=False))
    names = {graph.rvs_to_values[variable]: variable.name for variable in latent}
    kinked = [k.name for k in latent if k.owner.op.name in ("triangular", "interpolated")]
    for suspect in suspects:
        moved = [names[k] for k in graphs.upstream([suspect.gap], names) if k in names]
        if not kinked and moved and _is_kink(graph, suspect, latent):
            kinked = moved
    if kinked:
        raise InputError(
            f"The density has a kink in {kinked[0]}, as from a Laplace distribution, an absolute "
            "value, a maximum or a hard bound, so Laplace's method does not apply. Use a smooth "
            "form, such as pm.StudentT or a softplus, or bound the variable by its distribution."
        )


def _without_conditions(variable: Any) -> list[Any]:
    return operands(variable)[operation(variable) == "Switch" :]


def _in_densities(density: Any) -> Iterator[_Suspect]:
    """PyMC's own bounds and branches are smooth where they count, so only its corners do."""
    for variable in graphs.upstream([density], (), _without_conditions):
        if operation(variable) in _CORNERS:
            yield _Suspect(operands(variable)[0])


def _as_written(outputs: list[Any], ends: set[Any]) -> Iterator[_Suspect]:
    variables = list(graphs.upstream(outputs, ends, _without_conditions))
    folded = set(_in_normal_tails(variables))
    for variable in variables:
        kind, inputs = "" if variable in ends else operation(variable), operands(variable)
        if kind in _CORNERS:
            yield _Suspect(inputs[0])
        elif kind in _EXTREMES | _COMPARISONS:
            yield from (_Suspect(inputs[0] - bound) for bound in inputs[1:])
        elif kind in _ROUNDINGS:
            yield _Suspect(pt.sin(np.pi * inputs[0]))
        elif kind in ("Max", "Min"):
            yield _Suspect(inputs[0] - inputs[0].mean())
        elif kind == "Switch" and folded.isdisjoint(operands(inputs[0])[:1]):
            tests = list(graphs.upstream(inputs[:1], ends, _logical_operands))
            if not any(operation(test) == "EQ" for test in tests):  # that holds at one point only
                gaps = (pt.sub(*operands(k)) for k in tests if operation(k) in _COMPARISONS)
                yield from (_Suspect(gap, tuple(inputs[1:])) for gap in gaps)


def _in_normal_tails(variables: Sequence[Any]) -> Iterator[Any]:
    """Each z of a log Φ(z) that PyMC 6 makes from erfcx(|z|/√2), in halves that join smoothly."""
    for variable in variables:
        if operation(variable) == "Erfcx":
            for size in operands(operands(variable)[0])[:1]:
                if operation(size) == "Switch":
                    yield from operands(operands(size)[0])[:1]


def _logical_operands(variable: Any) -> list[Any]:
    return [] if operation(variable) in _COMPARISONS | {"EQ"} else operands(variable)


def _is_kink(graph: Any, suspect: _Suspect, latent: Sequence[Any]) -> bool:
    outputs = [pt.as_tensor(part) for part in (suspect.gap, *suspect.branches)]
    evaluate = staged.function(graph.value_vars, outputs, simplified=False)
    trials = []
    for point in _trial_points(graph, latent):
        with np.errstate(all="ignore"):
            try:
                trials.append([np.array(part, float) for part in evaluate(*point)])
            except (ValueError, AssertionError):  # too wild a point for some matrix
                break
    gaps = np.array([trial[0] for trial in trials])
    if not np.any((gaps > _GUARD).any(axis=0) & (gaps < -_GUARD).any(axis=0)):
        return False
    if not suspect.branches:
        return True
    # Far out either form may overflow, so a tenth that agree near the start is enough.
    near = trials[: 2 * len(_NEAR)]
    return bool(np.mean([np.isclose(one, other, 1e-6, 0).mean() for _, one, other in near]) < 0.1)


def _trial_points(graph: Any, latent: Sequence[Any]) -> Iterator[list[Array]]:
    """In ± pairs, ever further away. Variables on a logarithm's scale stop short of overflow."""
    start, rng = graphs.initial_point(graph), np.random.default_rng(0)
    for reach in (*_NEAR, *_FAR):
        moves = {}
        for variable in latent:
            name = graph.rvs_to_values[variable].name
            length = reach if graphs.is_unbounded(graph, variable.name) else min(reach, 10)
            moves[name] = length * rng.uniform(0.5, 1, start[name].shape)
            moves[name] *= rng.choice([-1, 1], start[name].shape)
        for sign in (1, -1):
            yield [
                np.asarray(start[value.name] + sign * moves.get(value.name, 0), value.dtype)
                for value in graph.value_vars
            ]
