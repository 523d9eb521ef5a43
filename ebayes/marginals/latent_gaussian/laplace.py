"""The effects integrated out at given variances: exactly for normal rows, else by Laplace's method.

With b = Λu and u standard normal, η = Tu + Xβ, and the log marginal likelihood is
Σℓ(η) − u′u/2 − ½·log|H| at the mode, where H = I + T′WT (Bates and others 2015). Over space or
time, u has the precision Q in place of I, and ½·log|Q| is added (Rue and Held 2005).
"""

from typing import Any, NamedTuple

import numpy as np

from ebayes.marginals.conjugate_counts.profile import Derivatives
from ebayes.marginals.latent_gaussian.group_nodes import by_quadrature
from ebayes.marginals.latent_gaussian.precision import Precision
from ebayes.marginals.latent_gaussian.rows import Slopes, in_psi
from ebayes.marginals.latent_gaussian.system import System
from ebayes.numerics import tall
from ebayes.numerics.arrays import Array
from ebayes.numerics.densities import log_normal
from ebayes.numerics.lazy import lazy
from ebayes.priors.levels import PHI

_SETTLED = 1e-13  # what a further step towards the mode could gain, for each row
_NO_GAIN_IN_AVERAGES = 1e-6  # full Bayes averages over many modes, and takes no slopes from them


class CoefPrior(NamedTuple):
    """A normal prior on β, in the design's basis. A precision of zero makes it flat."""

    mean: Array
    precision: Array
    tilt: Array | float | None = None
    """A slope at the mean, where the prior stands for the likelihood of other rows."""

    def slope(self, coef: Array) -> Array:
        return np.asarray(
            self.precision @ (self.mean - coef) + (0 if self.tilt is None else self.tilt)
        )

    def log_density(self, coef: Array) -> float:
        return float((self.slope(coef) + self.slope(self.mean)) @ (coef - self.mean)) / 2


class Mode:
    """With `profiled`, β is part of the mode; with `restricted`, it is integrated out as well.

    More than one of `nodes` asks for adaptive quadrature, which needs a single grouping.
    """

    def __init__(
        self,
        system: System,
        root: Array,
        phi: float,
        start: Array,
        profiled: bool = False,
        restricted: bool = False,
        nodes: int = 1,
        rho: Any = (),
        coef_prior: CoefPrior | None = None,
        psi: Any = (),
        no_gain: float = 0.0,
    ) -> None:
        """The climb to the mode may end once a step would gain less than `no_gain`."""
        self.coef_prior, self.psi = coef_prior, np.asarray(psi, float)
        self.row_model = system.work.rows.under(self.psi)
        is_averaged = coef_prior is not None and coef_prior.tilt is None
        self._no_gain = max(no_gain, 1e-5 * _SETTLED * len(system.work.index))
        self._no_gain = _NO_GAIN_IN_AVERAGES if is_averaged else self._no_gain
        self.precision = Precision(system.markov, rho)
        self.system, self.root, self.phi, self.nodes = system, root, phi, nodes
        self.moving, self.counted = (
            system.size if with_coef else system.count for with_coef in (profiled, restricted)
        )
        self.index, self.t = system.work.index, tall.times(system.work.values, system.widened(root))
        self.latent, self.settled, self._inverses = start, False, dict[int, Any]()
        self._climb()
        spare, rest = system.work.spare, system.work.rest
        value = self.height + (self.precision.log_det - self.factor.log_det(self.counted)) / 2
        self.remainder = self.row_model.remainder(self.eta, phi)
        value += self.remainder.value
        value += log_normal(rest / phi, spare * np.log(phi), spare) if spare else 0
        self.value = value + self.beyond_laplace if self.settled else -np.inf

    @property
    def beyond_laplace(self) -> float:
        """What any quadrature adds to the value."""
        return self._quadrature[0] if self.nodes > 1 else 0.0

    def _visit(self, latent: Array) -> tuple[Array, Array, Derivatives, float]:
        eta = self.system.offset + self._applied(self.t, latent[:, None])[:, 0]
        rows = self.row_model.at(eta, self.phi)
        square = self.precision.square(latent)
        if self.coef_prior is not None:
            square -= 2 * self.coef_prior.log_density(latent[self.system.count :])
        return latent, eta, rows, float(rows.value.sum() - square / 2)

    def _climb(self) -> None:
        """Newton's method, with each step halved until the value rises."""
        system, enough = self.system, _SETTLED * len(self.index)
        self.latent, self.eta, self.rows, self.height = self._visit(self.latent)
        of_coef = None if self.coef_prior is None else self.coef_prior.precision
        for count in range(100):
            weight = self.rows.curvature
            self.factor = system.algebra.factor(self.t, weight, self.precision, of_coef)
            if not self.factor.definite:
                self.factor = system.algebra.factor(self.t, np.abs(weight), self.precision, of_coef)
            if not self.factor.definite:
                raise np.linalg.LinAlgError("the variances are too far apart to be resolved")
            slope = self.gathered(self.rows.score)
            slope[: system.count] -= self.precision.times(self.latent)
            if self.coef_prior is not None:
                slope[system.count :] += self.coef_prior.slope(self.latent[system.count :])
            step = self.factor.solve(slope[:, None], self.moving)[:, 0]
            gain, length = tall.dot(step, slope), 1.0
            if system.rows.linear or gain < self._no_gain or (self.settled and count):
                self.settled = True
                if system.rows.linear:
                    self.latent, self.eta, self.rows, self.height = self._visit(self.latent + step)
                return
            self.settled = gain < enough  # the factor must be that after this step
            slack = 1e-6 if gain < 1e-3 else 0
            least = self.height - slack - 1e-12 * abs(self.height)
            while not (trial := self._visit(self.latent + length * step))[3] >= least:  # or is NaN
                if (length := length / 2) < 1e-9:
                    self.settled = gain < 1e-3
                    return
            self.latent, self.eta, self.rows, self.height = trial

    def gathered(self, values: Array) -> Array:
        """T′ times a value for each row."""
        return self._gathered(self.t, values[:, None])[:, 0]

    def _applied(self, values: Array, x: Array) -> Array:
        return tall.applied(self.index, values, x, self.system.size - self.system.count)

    def _gathered(self, values: Array, y: Array) -> Array:
        size = self.system.size
        return tall.gathered(self.index, values, y, size, size - self.system.count)

    def inverse(self, count: int) -> Any:
        if count not in self._inverses:
            self._inverses[count] = self.factor.inverse(count)
        return self._inverses[count]

    @lazy
    def changes(self) -> tuple[Array, Array, Array]:
        return self.row_model.changes(self.eta, self.phi)

    @lazy
    def in_auxiliary(self) -> list[tuple[Array, Array, Array]]:
        return self.row_model.in_auxiliary(self.eta, self.phi)

    def laplace(self, counted: int, moving: int, push: Array | None = None) -> tuple[Slopes, Array]:
        """The slopes, and how far the posterior mean is from the mode.

        The curvature changes as the mode moves, and one solve gives that part for every parameter.
        `push` is the slope in β of a term that is added to the value.
        """
        system, (_, _, weight, slope) = self.system, self.rows
        (third, by_score, by_weight), work = self.changes, system.work
        spread = self.inverse(counted).times(self.index, self.t)
        leverage = tall.row_products(spread, self.t)
        root = np.zeros(system.whiten.shape)
        phi, shift, pulled = 0.0, np.zeros(system.size), self._pushed
        if self.row_model.has_variance:
            phi = slope.sum() - tall.dot(leverage, by_weight) / 2
        in_values = [value - leverage * bend / 2 for value, _, bend in self.in_auxiliary]
        if not system.rows.linear:
            lean = self.remainder.in_eta - leverage * third / 2
            skew = self.gathered(lean)
            skew[system.count :] += 0 if push is None else push
            shift = self.factor.solve(skew[:, None], moving)[:, 0]
            moved = self._applied(self.t, shift[:, None])[:, 0]
            if self.row_model.has_variance:
                phi += np.sum(self.remainder.in_phi) + tall.dot(moved, by_score)
            pulled = pulled + self._on_latent(lean - weight * moved)
            root += system.arranged.over_groups(self._pushed, shift)
            for total, (_, of_score, _) in zip(in_values, self.in_auxiliary, strict=True):
                total += moved * of_score
        phi += (work.rest / self.phi - work.spare) / self.phi / 2 if work.spare else 0
        root = (root + system.arranged.over_groups(pulled, self.latent))[:PHI, :PHI]
        own = slice(system.entries)
        root -= system.narrowed(tall.crossed_with(work.values[:, own], weight, spread[:, own]))
        coef, psi = pulled[system.count :], in_psi(self.row_model, in_values)
        return Slopes(root, float(phi), coef, psi), shift

    def _on_latent(self, values: Array) -> Array:
        """(Z, X)′ times a value for each row."""
        return self._gathered(self.system.work.values, values[:, None])[:, 0]

    @lazy
    def _pushed(self) -> Array:
        """The slope of the rows' log density in the effects b, and in β."""
        return self._on_latent(self.rows.score)

    @lazy
    def slopes(self) -> tuple[Slopes, Array]:
        """As `laplace`, with any quadrature's correction."""
        if self.nodes == 1:
            return self.laplace(self.counted, self.moving)
        plain, shift = self.laplace(self.system.count, self.system.count)
        if self.moving == self.system.count:
            return self._quadrature[1], shift
        correction = self._quadrature[1].plus(plain, -1)
        slopes, shift = self.laplace(self.counted, self.moving, correction.coef)
        return slopes.plus(correction), shift

    def rho_slopes(self, shift: Array) -> Array:
        """Given the `shift` that `laplace` found."""
        if not len(self.precision.rho):
            return self.precision.rho
        return self.precision.slopes(self.latent, shift, self.inverse(self.counted).at_pairs())

    @lazy
    def _quadrature(self) -> tuple[float, Slopes]:
        return by_quadrature(self)

    @lazy
    def sensitivity(self) -> tuple[Array, Array, Array]:
        """The latent vector's move in each direction and then each ρ, and more for the search.

        That is their average information (Gilmour, Thompson and Cullis 1995), and the sums of
        squares whose excess over their expectation is twice the slope in S.
        """
        system, (_, score, weight, _), work = self.system, self.rows, self.system.work
        pushed = self._pushed[:, None].copy()
        pushed[system.shared.start :] = 0
        spread = self.precision.solve(pushed)
        squares = system.arranged.over_groups(pushed[:, 0], spread[:, 0])
        direct = system.arranged.along(system.space, spread[:, 0])
        if len(self.precision.rho):
            variances = self.root @ self.root.T
            of_rho = [system.times(variances, move) for move in self.precision.moves(spread)]
            direct = np.hstack([direct, *of_rho])
        moved = self._applied(work.values, direct)
        weighted, unit = moved * weight[:, None], system.phi_unit
        if system.rows.has_variance:
            weighted[:, 0] = -self.changes[1] * unit
            least = 1e-300 if system.rows.linear else 1e-3 * np.abs(weight).mean() + 1e-300
            moved[:, 0] = weighted[:, 0] / np.maximum(np.abs(weight), least)
        gathered = self._gathered(self.t, weighted)
        solved = self.factor.solve(gathered, self.moving)
        information = (moved.T @ weighted - gathered.T @ solved) / 2
        if system.rows.has_variance and not system.rows.linear:
            # Far in a straight tail the curvature is near zero, and dividing by it would overstate
            # what such a row says of φ. The squared score has the same expectation, and is not.
            told = moved[:, 0] * weighted[:, 0]
            kept = told @ np.minimum(1, 4 * np.abs(weight) / (score**2 + 1e-300) + 1e-3)
            share = np.sqrt((kept + 1e-300) / (told.sum() + 1e-300))
            information[0] *= share
            information[:, 0] *= share
        if system.rows.linear and system.rows.has_variance:
            squares[PHI, PHI] = tall.dot(score * self.row_model.ratio, score) * unit
            if work.spare:  # what condensing left out is noise alone
                rest, over = work.rest / self.phi, unit / self.phi
                squares[PHI, PHI] += rest * over
                information[0, 0] += rest * over**2 / 2
        return direct - system.times(self.root, solved), (information + information.T) / 2, squares

    @lazy
    def psi_moves(self) -> Array:
        """The latent vector's move with each entry of ψ."""
        of_scores = in_psi(self.row_model, [slopes[1] for slopes in self.in_auxiliary], by_row=True)
        pushed = self._gathered(self.t, of_scores)
        return self.system.times(self.root, self.factor.solve(pushed, self.moving))

    def carried(self, step: Array, coef_step: Array) -> Array:
        """The effects b and β at a nearby mode, to first order in a step of S and ρ, and of β."""
        system, latent = self.system, self.latent[:, None]
        if self.moving < system.size and coef_step.any():
            pushed = np.zeros((system.size, 1))
            pushed[system.count :, 0] = self.coef_information() @ coef_step
            latent = latent + self.factor.solve(pushed, system.size)
        return np.asarray(system.times(self.root, latent) + self.sensitivity[0] @ step[:, None])

    def unrestricted(self) -> float:
        """The value at the mode's own β."""
        extra = self.factor.log_det(self.counted) - self.factor.log_det(self.system.count)
        return self.value + extra / 2

    @lazy
    def coef_shift(self) -> float:
        """How many errors the joint mode of β is from its peak with the effects integrated out.

        That grows as the root of the number of groups, if their posteriors are skewed. The value
        at the peak is higher by half its square.
        """
        information, start = self.coef_information(), self.system.count
        if self.moving > start:
            shift = self.slopes[1][start:]
        else:
            score = self.gathered(self.rows.score)[start:]
            shift = np.asarray(np.linalg.solve(information, score), float)
        return float(np.sqrt(abs(shift @ information @ shift)))

    def coef_information(self) -> Array:
        """X′V⁻¹X, the last block of the factor times itself."""
        return self._coef_information

    @lazy
    def _coef_information(self) -> Array:
        start = self.system.crossed
        last = np.tril(self.factor.dense[start:, start:])
        return last @ last.T
