"""A model whose groups all lie within those of one factor, as a sum over parts of the table.

Given the variances and β, parts that share no group are independent. Each is integrated where it
lies, and the search sees only the sums. Where β is integrated out too, a part takes all the others
as a normal prior on β, which is exact for normal rows.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np

from ebayes.core.method import Each, Settings, Solution
from ebayes.core.model import Model
from ebayes.data.errors import InputError
from ebayes.marginals.latent_gaussian import methods
from ebayes.marginals.latent_gaussian.approximation import Approximation
from ebayes.marginals.latent_gaussian.checks import check_levels
from ebayes.marginals.latent_gaussian.description import boundary_notes, describe
from ebayes.marginals.latent_gaussian.laplace import CoefPrior, Mode
from ebayes.marginals.latent_gaussian.marginal import LatentGaussian, starting
from ebayes.marginals.latent_gaussian.objective import Objective
from ebayes.marginals.latent_gaussian.posterior import LatentPosterior, adjusted
from ebayes.marginals.latent_gaussian.rows import Slopes
from ebayes.marginals.latent_gaussian.search import climb
from ebayes.marginals.latent_gaussian.system import System, Units
from ebayes.numerics.arrays import Array, Mask
from ebayes.priors.levels import LevelPriors


@dataclass(frozen=True)
class _Point:
    root: Array
    phi: float
    coef: Array
    nodes: int

    @classmethod
    def of(cls, marginal: LatentGaussian, prior: LevelPriors) -> "_Point":
        system = marginal.system
        vectors, roots = system.axes(system.unwhiten @ prior.variances[0] @ system.unwhiten.T)
        return cls(vectors * roots, float(prior.phi[0]), prior.coef[0], marginal.group_nodes)

    def alone(self, system: System) -> tuple[Mode, Array, Array]:
        """A part's mode at this β, with the score and the information of β."""
        # A part may lack a category. One row's worth of prior, at β itself, changes no value.
        ridge = np.eye(len(self.coef)) / system.scale
        start, prior = np.r_[np.zeros(system.count), self.coef], CoefPrior(self.coef, ridge, 0.0)
        mode = Mode(system, self.root, self.phi, start, nodes=self.nodes, coef_prior=prior)
        return mode, mode.gathered(mode.rows.score)[system.count :], mode.coef_information() - ridge

    def among_others(self, system: System, information: Array, restricted: bool) -> Mode:
        """The same, if β is the peak of all the parts together, and has that information."""
        mode, score, own = self.alone(system)
        others = CoefPrior(self.coef, information - own, -score)
        return Mode(
            system, self.root, self.phi, mode.latent, True, restricted, self.nodes, (), others
        )


class Part(LatentGaussian):
    """One part's rows. `follows` says how β moves with each error of the variances."""

    def __init__(
        self,
        model: Model,
        used: Mask | None,
        nodes: int | None,
        units: Units | None,
        follows: Array | None = None,
    ) -> None:
        super().__init__(model, used, nodes)
        self.units, self.follows = units, follows

    def on(self, model: Model, used: Mask | None = None) -> "Part":
        return Part(model, used, self.nodes, self.units, self.follows)

    def state(self) -> dict[str, Any]:
        return super().state() | {"units": tuple(self.units or ()), "follows": self.follows}

    def approximation(self, prior: LevelPriors, known_mode: Mode | None) -> Approximation:
        system, point = self.system, _Point.of(self, prior)
        if prior.coef_cov is None:
            return Approximation(system, prior, point.alone(system)[0])
        information = np.asarray(np.linalg.inv(prior.coef_cov[0]), float)
        fitted = Approximation(system, prior, point.among_others(system, information, True))
        if self.follows is not None and prior.errors is not None:
            pushed = np.zeros(fitted.moves.shape)  # by the other parts, through β
            pushed[system.count :] = information @ (self.follows - fitted.moves[system.count :])
            fitted.moves += system.times(point.root, fitted.mode.factor.solve(pushed, system.size))
        return fitted


def _on_part(task: Callable[[Part], Any], nodes: int | None, units: Units, model: Model) -> Any:
    with np.errstate(all="ignore"):
        return task(Part(model, None, nodes, units))


class Whole(LatentGaussian):
    """The model of a sample gives the terms and the units. The likelihood is that of all parts."""

    def __init__(self, sample: Model, nodes: int | None, each: Each) -> None:
        super().__init__(sample, None, nodes)
        self.each = each

    def approximation(self, prior: LevelPriors, known_mode: Mode | None) -> Approximation:
        mode: Any = known_mode or SummedMode(self, _Point.of(self, prior), False, False)
        return Approximation(self.system, prior, mode)

    def resolved(self, prior: LevelPriors) -> Array:
        return np.asarray(sum(_over_parts(self, partial(LatentGaussian.resolved, prior=prior))))


def _first_pass(point: _Point, with_slopes: bool, part: Part) -> tuple[Any, ...]:
    mode, score, information = point.alone(part.system)
    return mode.value, score, information, _derivatives(mode) if with_slopes else None


def _second_pass(point: _Point, information: Array, restricted: bool, part: Part) -> Any:
    return _derivatives(point.among_others(part.system, information, restricted))


def _derivatives(mode: Mode) -> tuple[Any, ...]:
    moves, information, squares = mode.sensitivity
    return mode.slopes[0], moves[mode.system.count :], information, squares


class SummedMode:
    """What the search asks of a `Mode`. Its latent vectors have β, and zeros for the effects."""

    psi = np.empty(0)
    coef_shift = np.inf  # so the intervals of counts rest on the unrestricted likelihood

    def __init__(self, whole: Whole, point: _Point, profiled: bool, restricted: bool) -> None:
        self.whole, self.restricted, self.root, self.phi = whole, restricted, point.root, point.phi
        results = _over_parts(whole, partial(_first_pass, point, not profiled))
        values, scores, informations, self._found = zip(*results, strict=True)
        self._information: Array = np.sum(informations, axis=0)
        self._unrestricted = float(sum(values))
        if profiled:  # the rows are normal, so the likelihood is quadratic in β
            step = np.linalg.solve(self._information, sum(scores))
            self._unrestricted += float(step @ sum(scores)) / 2
            point, self._found = replace(point, coef=point.coef + step), ()
        self.point, self.latent = point, np.r_[np.zeros(whole.system.count), point.coef]
        self.value = self._unrestricted - restricted * np.linalg.slogdet(self._information)[1] / 2

    @cached_property
    def _parts(self) -> tuple[Any, ...]:
        task = partial(_second_pass, self.point, self._information, self.restricted)
        return tuple(zip(*(self._found or _over_parts(self.whole, task)), strict=True))

    @cached_property
    def slopes(self) -> tuple[Slopes, Array]:
        return reduce(Slopes.plus, self._parts[0]), 0 * self.latent

    @cached_property
    def sensitivity(self) -> tuple[Array, Array, Array]:
        _, moves, informations, squares = self._parts
        total, bend = np.sum(moves, axis=0), self._information
        # Each part has taken off what its own move of β explains, where all move together.
        shared = (sum(move.T @ bend @ move for move in moves) - total.T @ bend @ total) / 2
        padded = np.pad(total, ((self.whole.system.count, 0), (0, 0)))
        return padded, np.sum(informations, axis=0) + shared, np.sum(squares, axis=0)

    def rho_slopes(self, shift: Array) -> Array:
        return np.empty(0)

    def coef_information(self) -> Array:
        return self._information

    def unrestricted(self) -> float:
        return self._unrestricted


def _objection(model: Model) -> str | None:
    try:
        check_levels(model)
    except InputError as error:
        return str(error)
    return None


def summed_fit(
    sample: Model, each: Each, settings: Settings, name: str, nodes: int | None
) -> Solution:
    """Its posterior is that of the sample as a part, and `on` gives that of any other."""
    objections = each(lambda part: [_objection(part)])
    if all(objection for (objection,) in objections) and (reason := _objection(sample)):
        raise InputError(reason)
    whole = Whole(sample, methods.checked_nodes(sample, nodes), each)
    system = whole.system
    objective = Objective(
        system, name != "ml", whole.group_nodes, name == "adm", mode=partial(_summed_mode, whole)
    )
    start = starting(system, whole.rows.without_effects(sample)[0])
    peak, steps, converged, _ = climb(objective, *start, 1e-8)
    point, vanished = methods.point_at(whole, peak)
    wide = adjusted(whole, point, peak)
    part = Part(sample, None, whole.nodes, system.units, wide.errors.coef)
    return Solution(
        LatentPosterior(part, wide.prior if settings.adjusted else point, point),
        describe(whole, point, peak, wide, settings),
        peak.mode.unrestricted(),
        boundary=bool(vanished.any()),
        converged=converged,
        warnings=boundary_notes(whole, vanished, peak.rho)
        + (() if converged else (methods.unsettled_note(peak),)),
        diagnostics={"iterations": steps},
    )


def _over_parts(whole: Whole, task: Callable[[Part], Any]) -> list[Any]:
    return whole.each(partial(_on_part, task, whole.nodes, whole.system.units))


def _summed_mode(whole: Whole, system: System, *given: Any, **_: Any) -> Any:
    root, phi, start, profiled, restricted, nodes = given[:6]
    return SummedMode(whole, _Point(root, phi, start[system.count :], nodes), profiled, restricted)
