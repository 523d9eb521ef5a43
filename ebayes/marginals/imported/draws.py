"""Draws of the latent values at weighted hyperparameters, and the targets' summaries.

Few draws fit in memory when the units are many, so each target y gets a control variate: its linear
part L = y(h, û) + J(u − û), whose law is a known mixture of normals. The draws need only show how y
differs from L. A target that is linear in u then has no simulation error at all.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from ebayes.core.distributions import Gaussian
from ebayes.core.priors import evenly_spaced
from ebayes.data.errors import InputError
from ebayes.marginals.imported.laplace import Expansion, Integrator
from ebayes.marginals.imported.points import Point
from ebayes.marginals.imported.posterior import sd_and_limits
from ebayes.numerics.arrays import Array, blocks
from ebayes.numerics.krylov import dots
from ebayes.posteriors import quantiles
from ebayes.posteriors.drawn import MOST_UNIT_DRAWS

_STEP = 0.01  # of an sd
_CLOSE = 0.9  # a control that correlates less with its target is not used
_STRAIGHT = 1 - 1e-7  # and with more, the target is linear in it


@dataclass(frozen=True)
class Drawn:
    draws: dict[str, Array]
    figures: dict[str, Array]
    """For each target, rows of its entries' means, sds, lower limits and upper ones."""


@dataclass(frozen=True)
class Drawer:
    integrator: Integrator
    nodes: int
    level: float
    rng: np.random.Generator
    skewed: bool = False
    """Whether Laplace's normal distribution is moved from the mode to the mean."""

    def count(self) -> int:
        program = self.integrator.program
        with np.errstate(all="ignore"):
            values = program.values(program.start, program.latent_start).values()
        largest = max(value.size for value in values)
        return 2 * int(np.clip(MOST_UNIT_DRAWS / 4 // largest, 80, 2000 if largest < 2500 else 500))

    def over(self, points: Sequence[Point], weight: Array, count: int) -> Drawn:
        """So many draws, an even number, in random order."""
        program, latent = self.integrator.program, self.integrator.size
        sizes = 2 * np.bincount(evenly_spaced(weight, count // 2), minlength=len(weight))
        scores = _Scores(count, latent + points[0].axes.shape[1], self.rng)
        order, width = self.rng.permutation(count), self.integrator.jacobian.shape[0]
        draws: dict[str, Array] = {}
        means, variances = np.empty((2, len(points), width))
        # Controls are kept in single precision, so they are measured from the first point's.
        controls, done = np.empty((count, width), np.float32), 0
        for number, (point, size) in enumerate(zip(points, sizes, strict=True)):
            at = self._expanded(point.h)
            center = at.u + (self.integrator.mean_shift(at) if self.skewed else 0)
            means[number] = self._targets(point.h, center)
            jacobian, variance = self.integrator.jacobian.at(
                point.h, center, at.factor, at.covariances[1]
            )
            of_latent, of_targets = self._moves(point, at)
            variances[number] = variance + (of_targets**2).sum(axis=0)
            nodes = self.integrator.nodes(at, self.nodes) if self.nodes > 1 and size else None
            for part in blocks(size, max(latent, 1), 1 << 18):
                rows = range(done + part.start, done + part.stop)
                standard, outer = np.split(scores.rows(rows), [latent], axis=1)
                normal = at.spread(standard) if nodes is None else nodes.sd * standard
                u = center + normal if nodes is None else nodes.at_scores(standard)[0]
                linear = (jacobian @ normal.T).T + outer @ of_targets
                controls[order[rows]] = means[number] - means[0] + linear
                each = order[rows], point.h + outer @ point.axes.T, u + outer @ of_latent
                for place, h, values in zip(*each, strict=True):
                    for name, value in (program.parameters(h) | program.values(h, values)).items():
                        if name not in draws:
                            draws[name] = np.empty((count, *value.shape))
                        draws[name][place] = value
            done += size
            del nodes
        law = Gaussian(means - means[0], variances)
        return Drawn(draws, dict(self._figures(draws, controls, law, weight)))

    def _expanded(self, h: Array) -> Expansion:
        if (at := self.integrator.expand(h)) is None:
            raise InputError("No mode was found near the fitted values. Use eb.sample.")
        return at

    def _targets(self, h: Array, u: Array) -> Array:
        values = self.integrator.program.values(h, u)
        return np.concatenate([values[name].ravel() for name in self.integrator.program.targets])

    def _moves(self, point: Point, at: Expansion) -> tuple[Array, Array]:
        """How the mode and the targets move along each of the point's axes, a row for each."""
        targets = self._targets(at.h, at.u)
        beside = [self._expanded(point.h + _STEP * axis) for axis in point.axes.T]
        of_latent = np.reshape([other.u - at.u for other in beside], (len(beside), len(at.u)))
        of_targets = [self._targets(other.h, other.u) - targets for other in beside]
        return of_latent / _STEP, np.reshape(of_targets, (len(beside), len(targets))) / _STEP

    def _figures(
        self, draws: Mapping[str, Array], controls: Array, law: Gaussian, weight: Array
    ) -> Iterator[tuple[str, Array]]:
        first = 0
        for name in self.integrator.program.targets:
            y = draws[name].reshape(len(controls), -1)
            figures = np.empty((4, y.shape[1]))
            for part in blocks(y.shape[1], len(y), 1 << 19):
                own = slice(first + part.start, first + part.stop)
                control = controls[:, own].astype(float)
                figures[:, part] = controlled(y[:, part], control, law[:, own], weight, self.level)
            first += y.shape[1]
            yield name, figures


class _Scores:
    """Normal values in ± pairs of rows, whose columns each hold the same even quantiles."""

    def __init__(self, count: int, size: int, rng: np.random.Generator) -> None:
        even = ndtri((np.arange(count) + 0.5) / count)
        self.even = even / even.std()
        places = np.tile(np.arange(count // 2, dtype=np.int16), (size, 1))
        places = rng.permuted(places, axis=1, out=places).T
        self.places = np.where(rng.integers(2, size=places.shape, dtype=bool), places, ~places)

    def rows(self, rows: range) -> Array:
        numbers = np.array(rows)
        return np.asarray(self.even[self.places[numbers // 2]] * (1 - 2 * (numbers[:, None] % 2)))


def controlled(y: Array, control: Array, law: Gaussian, weight: Array, level: float) -> Array:
    """The mean, sd and limits of each column of y, given the true `law` of the control's."""
    whole, tails = quantiles.matched(law, weight), ((1 - level) / 2, (1 + level) / 2)
    mean, drawn_mean = y.mean(axis=0), control.mean(axis=0)
    gaps, drawn = y - mean, control - drawn_mean
    sd, drawn_sd = (np.sqrt(dots(k, k) / len(y)) for k in (gaps, drawn))
    related = dots(gaps, drawn) / len(y) / np.maximum(sd * drawn_sd, 1e-300)
    is_close = (related > _CLOSE) & (whole.var > 0)
    ratio, figures = sd / np.where(is_close, drawn_sd, np.inf), np.empty((4, len(mean)))
    figures[:2] = mean + ratio * (whole.mean - drawn_mean), ratio * np.sqrt(whole.var)
    exact = np.array(quantiles.quantiles(law, weight, whole, tails, len(weight)))
    figures[2:] = mean + ratio * (exact - drawn_mean)
    if len(far := np.flatnonzero(~is_close)):
        figures[1:, far] = sd_and_limits(y[:, far], mean[far], level)
    if len(bent := np.flatnonzero(is_close & (related < _STRAIGHT))):
        figures[2:, bent] = _off_the_plot(y[:, bent], control[:, bent], exact[:, bent], ratio[bent])
    return figures


def _off_the_plot(y: Array, control: Array, exact: Array, ratio: Array) -> list[Array]:
    """Reads the Q–Q plot of y against its control at the latter's true quantiles."""
    y, control, limits = np.sort(y, axis=0), np.sort(control, axis=0), []
    reach, columns = len(y) // 400, np.arange(len(ratio))
    for limit in exact:
        above = np.count_nonzero(control < limit, axis=0).clip(1 + reach, len(y) - 1 - reach)
        low, high = (above - 1 - reach, columns), (above + reach, columns)
        run = control[high] - control[low]
        is_long = run > 2e-4 * (control[-1] - control[0])
        slope = np.divide(y[high] - y[low], run, out=ratio.copy(), where=is_long)
        limits.append(y[low] + slope * (limit - control[low]))
    return limits
