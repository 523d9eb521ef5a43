"""What one prior and the data together say of the effects, and through them of the rows."""

from functools import cached_property

import numpy as np

from ebayes.core.distributions import Distribution
from ebayes.marginals.latent_gaussian.laplace import Mode
from ebayes.marginals.latent_gaussian.rows import Update, about
from ebayes.marginals.latent_gaussian.system import System
from ebayes.numerics import tall
from ebayes.numerics.arrays import ALL, PRODUCT_ROWS, Array, Positions, Selection, blocks, threaded
from ebayes.priors.levels import LevelPriors


class Approximation:
    """The normal posterior of the latent vector under one prior, and what it says of the rows.

    The variances' own error moves it to first order (Kass and Steffey 1989).
    """

    def __init__(self, system: System, prior: LevelPriors, mode: Mode) -> None:
        self.system, self.mode, self.rows = system, mode, system.rows.under(mode.psi)
        self.count = system.count if prior.coef_cov is None else system.size
        shift = 0 if system.rows.linear else mode.slopes[1]
        self.mean = system.times(mode.root, (mode.latent + shift)[:, None])
        """The effects, whitened, and the coefficients."""
        self.moves, self.phi_moves = np.zeros((system.size, 0)), np.zeros(0)
        self.psi_moves = np.zeros((len(mode.psi), 0))
        if prior.errors is not None:
            errors = system.unwhiten @ prior.errors[0] @ system.unwhiten.T
            along = system.space.coordinates(errors).T
            if prior.rho_errors is not None:
                along = np.vstack([along, prior.rho_errors[0].T])
            self.moves, self.phi_moves = mode.sensitivity[0] @ along, prior.phi_errors
        if prior.psi_errors is not None:
            self.psi_moves = prior.psi_errors[0].T
            self.moves += mode.psi_moves @ self.psi_moves

    def eta(self, latent: Array, units: Selection = ALL) -> Array:
        """Rows × vectors, without the offset."""
        system = self.system
        return tall.applied(system.index[units], system.values[units], latent)

    def shared(self, latent: Array, units: Selection = ALL) -> Array | float:
        """The part of `eta` that is the rows' shared error, and so no part of their true values."""
        system, slots = self.system, self.system.shared_entries
        if slots.start == slots.stop:
            return 0.0
        index, values = system.index[units][:, slots], system.values[units][:, slots]
        return tall.applied(index, values, latent)

    def through_rows(self, latent: Array, units: Selection = ALL) -> Array:
        """How the rows' centres move with those vectors."""
        pull = self.update[0].pull[units, None]
        return self.eta(latent, units) * pull - self.shared(latent, units)

    def pulled_values(self) -> Array:
        """The same, as weights in the places of the system's `values`."""
        values, slots = (
            self.system.values * self.update[0].pull[:, None],
            self.system.shared_entries,
        )
        values[:, slots] -= self.system.values[:, slots]
        return values

    def variance(self, index: tall.Index, values: Array, root: Array) -> Array:
        """That of linear functions of the effects b = root·u, at known variances."""
        t = tall.times(values, root.copy())
        return tall.row_products(self.mode.inverse(self.count).times(index, t), t)

    def variance_of_sums(self, weights: Array) -> Array:
        """The same, for a column of weights on the whole latent vector."""
        standard = self.system.times(self.mode.root.T, weights)
        return np.asarray(
            np.einsum("am,am->m", standard, self.mode.factor.solve(standard, self.count))
        )

    @cached_property
    def predictor(self) -> tuple[Array, Array]:
        """The mean and the variance of each row's η, at known variances."""
        system, parts = self.system, list(blocks(len(self.system.index), budget=PRODUCT_ROWS))
        self.mode.inverse(self.count)  # once, before the threads ask for it
        root = system.widened(self.mode.root)
        variances = threaded(
            lambda at: self.variance(system.index[at], system.values[at], root), parts
        )
        return system.offset + self.eta(self.mean)[:, 0], np.maximum(np.concatenate(variances), 0)

    @cached_property
    def left_out(self) -> tuple[Array, Array]:
        """The same, given only the other rows."""
        (eta, variance), mode = self.predictor, self.mode
        if self.rows.linear:
            rows, lean = self.rows.at(eta, mode.phi), np.zeros(())
        else:  # the row is divided out at the mode, and its own part of the mean's shift with it
            rows, lean = mode.rows, eta - mode.eta
            lean -= variance * (mode.remainder.in_eta - variance * mode.changes[0] / 2)
            eta = mode.eta
        widening = 1 / np.maximum(1 - rows.curvature * variance, 1e-12)
        return eta + widening * (lean - variance * rows.score), widening * variance

    @cached_property
    def update(self) -> tuple[Update, Array]:
        """With the slope of each row's centre in φ."""
        (eta, variance), phi = self.predictor, self.mode.phi
        update = self.rows.update(eta, variance, phi)
        update = Update(update.center - np.ravel(self.shared(self.mean)), *update[1:])
        if not self.phi_moves.any() or (self.rows.has_noise and not self.rows.is_bent):
            return update, np.zeros(len(eta))
        low, high = about(phi, self.system.phi_unit)
        down, up = (self.rows.update(eta, variance, value).center for value in (low, high))
        return update, (up - down) / (high - low)

    @cached_property
    def in_psi(self) -> Array | None:
        """The slopes of each row's centre in ψ, at a fixed η; None if it has none."""
        has_spread = self.rows.has_variance and not self.rows.has_noise
        if not (self.psi_moves.size and (self.rows.is_bent or has_spread)):
            return None
        steps = np.vstack([0 * self.mode.psi, 1e-5 * np.eye(len(self.mode.psi))])
        here, *moved = (
            self.system.rows.under(psi).update(*self.predictor, self.mode.phi).center
            for psi in self.mode.psi + steps
        )
        return np.asarray((np.array(moved) - here).T / 1e-5)

    def row_moves(self, units: Selection) -> Array:
        moves = self.through_rows(self.moves, units) + self.update[1][units, None] * self.phi_moves
        return moves if self.in_psi is None else moves + self.in_psi[units] @ self.psi_moves

    @cached_property
    def row_variance(self) -> Array:
        """On the scale of `update`."""
        update, parts = self.update[0], blocks(len(self.system.index), budget=PRODUCT_ROWS)
        system, _ = self.system, self.in_psi  # once, before the threads ask for it
        moved = threaded(lambda at: np.square(self.row_moves(at)).sum(axis=1), parts)
        of_effects = update.pull**2 * self.predictor[1]
        if system.shared.stop > system.shared.start:
            root = system.widened(self.mode.root)
            of_effects = np.maximum(self.variance(system.index, self.pulled_values(), root), 0)
        return np.asarray(update.own + of_effects + np.concatenate(moved))

    @cached_property
    def distribution(self) -> Distribution:
        return self.rows.distribution(self.update[0].center, self.row_variance)

    def shrinkage(self) -> Array:
        """The share of a row's estimate that its own data do not give."""
        (eta, variance), system = self.predictor, self.system
        weight, slots = self.rows.information(eta, self.mode.phi), system.shared_entries
        shrinkage = self.update[0].shrinkage * (1 - np.clip(weight * variance, 0, 1))
        if slots.start == slots.stop:
            return np.asarray(shrinkage)
        # What a row's data tell of its shared error is taken out of its estimate again.
        covariance = self.mode.inverse(self.count).times(self.mode.index, self.mode.t)
        with_error = (covariance * self.mode.t)[:, slots].sum(axis=1)
        return np.asarray(np.clip(shrinkage + weight * with_error, 0, 1))

    def noise(self, count: int, rng: np.random.Generator) -> Array:
        """Draws of the latent vector less its mean, at known variances; one in each column."""
        standard = rng.standard_normal((self.system.size, count))
        return self.system.times(
            self.mode.root, self.mode.factor.solve(standard, self.count, False)
        )

    def draw(self, count: int, rng: np.random.Generator, units: Selection = ALL) -> Array:
        """Each row follows its own distribution, and is tied to the others by its normal score."""
        return self.distribution[units].at_scores(self.scores(count, rng, units))

    def scores(self, count: int, rng: np.random.Generator, units: Selection = ALL) -> Array:
        """Standard normal draws that are correlated as the rows' true values are."""
        update, moves = self.update[0], self.row_moves(units)
        score = self.through_rows(self.noise(count, rng), units).T.copy()
        score += rng.standard_normal((count, moves.shape[1])) @ moves.T
        if update.own.any():
            score += np.sqrt(update.own[units]) * rng.standard_normal(score.shape)
        score /= np.sqrt(np.maximum(self.row_variance[units], 1e-300))
        return score


class GroupEffects:
    """Some of one grouping's effects under one prior, in the user's units, group by group."""

    def __init__(self, whole: Approximation, term: int, cells: Positions) -> None:
        self.whole, self.term, self.cells, system = whole, term, cells, whole.system
        self.columns, self._level = system.columns[term], system.levels[term]

    @cached_property
    def mean(self) -> Array:
        return self._own(self.whole.mean)[:, 0]

    @cached_property
    def moves(self) -> Array:
        return self._own(self.whole.moves)

    def _own(self, latent: Array) -> Array:
        system, columns = self.whole.system, self.whole.system.columns[self.term]
        if not latent.size:
            return np.zeros((len(self.cells), 0))
        effects = system.whiten[columns, columns] @ system.by_group(latent, self.term)
        return np.asarray(effects.reshape(-1, latent.shape[1])[self.cells])

    @cached_property
    def variance(self) -> Array:
        """At known variances."""
        system, columns = self.whole.system, self.columns
        group, term = np.divmod(self.cells, width := columns.stop - columns.start)
        index = system.effects[self.term].start + group[:, None] * width + np.arange(width)
        values = system.whiten[columns, columns][term]
        return np.maximum(
            self.whole.variance(
                index.astype(np.int32), values, self.whole.mode.root[columns, columns]
            ),
            0,
        )

    def learnt(self) -> Array:
        """The share of each effect's prior variance that the data have resolved."""
        root = (self.whole.system.whiten @ self.whole.mode.root)[self.columns]
        before = (root**2).sum(axis=1)[self.cells % len(root)]
        if not self._level.is_plain:
            before *= np.maximum(self._level.term.field.variances[self.cells], 1e-300)
        return np.asarray(1 - self.variance / before)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        moved = self.moves @ rng.standard_normal((self.moves.shape[1], count))
        return (self.mean[:, None] + self._own(self.whole.noise(count, rng)) + moved).T
