"""The closed-form rules for counts: transform, shrink as normal means, and transform back."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ebayes.core.method import Method, Settings, Solution
from ebayes.core.model import Model
from ebayes.core.posterior import Hierarchical, PlugIn
from ebayes.core.priors import Priors
from ebayes.data.errors import check_choice, counted
from ebayes.data.rows import Rows
from ebayes.likelihoods.counts import Counts
from ebayes.marginals.conjugate_counts.marginal import ConjugateCounts
from ebayes.marginals.normal_normal.marginal import NormalNormal, of_estimates
from ebayes.marginals.normal_normal.replicates import shrunk
from ebayes.numerics.arrays import ALL, Array, Selection
from ebayes.posteriors.reconciled import Wrapped, reconciled
from ebayes.stein.transforms import Transform
from ebayes.terms.design import known_design

_FEW_EVENTS = 5


class Bridge:
    """Carries counts to the scale of a transform, and back."""

    def __init__(self, marginal: ConjugateCounts, name: str) -> None:
        self.model, self.counts, self.name = marginal.model, marginal.counts, name
        self.pooled_rate = marginal.pair.pooled_rate
        self.transform: Transform = self.counts.transforms[name]
        self.typical_size = float(self.counts.size[self.counts.informative].mean())

    def sizes(self, rows: Rows) -> Array:
        """A unit without data borrows the mean size, which the transforms barely depend on."""
        size = rows.columns["size"]
        return np.where(size > 0, size, self.typical_size)

    def given(self, rows: Rows, rate: Array) -> Array:
        low, high = self.model.support
        rows.refuse(
            (rate < low) | (rate > high),
            lambda i: f"the target cannot be {rate[i] * self.model.stretch:g}",
            "Give it on the scale of the estimates.",
        )
        size, transform = self.sizes(rows), self.transform
        if transform.of_rate is not None:
            return transform.of_rate(rate, size)
        return transform.forward(rate * size, size)

    def reported(self, rows: Rows, rate: Array) -> Array:
        return self.given(rows, rate / self.model.stretch)

    def corrected(self, estimate: Array, shrinkage: Array) -> Array:
        if not self.transform.corrected:
            return estimate
        return estimate + shrinkage * (1 - 2 * estimate) / (4 * self.typical_size + 2)

    def known_mean(self, rows: Rows) -> Array:
        self.model.design.for_rows(rows)  # refuses a mean that is absent or out of range
        return self.given(rows, rows.columns["mean"])

    def rows(self, part: Model) -> Rows:
        rows, counts = part.rows.with_columns(size=part.size), self.counts
        # Untransformed counts take their variance from the known mean, or else the pooled rate.
        size, pooled = self.sizes(rows), counts.count.sum() / counts.size.sum()
        inside = counts.sampling_variance(pooled) > 0
        rate = rows.columns.get("mean", np.array(pooled if inside else self.pooled_rate))
        assert isinstance(part.likelihood, Counts)
        y = np.where(part.informative, self.transform.forward(part.likelihood.count, size), np.nan)
        variance = np.where(part.informative, self.transform.variance(size, rate), np.inf)
        return rows.with_columns(y=y, var=variance)

    def normal(self) -> NormalNormal:
        rows, design = self.rows(self.model), self.model.design
        if self.model.formula is None:
            design = known_design(self.known_mean, rows)
        return of_estimates(rows, design, self.reported)


@dataclass(frozen=True)
class TransformedPosterior(Wrapped):
    model: Model
    bridge: Bridge

    def _back(self, values: Array, units: Selection = ALL) -> Array:
        size, bridge = self.model.size[units], self.bridge
        return bridge.transform.back(values, np.where(size > 0, size, bridge.typical_size))

    def _sd(self, center: Array, sd: Array) -> Array:
        """The root mean square distance from the centre, by the three-point Gauss rule."""
        middle = self._back(center)
        ends = [self._back(center + side * 3**0.5 * sd) - middle for side in (-1, 1)]
        return np.sqrt((ends[0] ** 2 + ends[1] ** 2) / 6)

    def summary(self, level: float) -> dict[str, Array]:
        inner = self.inner.summary(level)
        estimate, lower, upper = (self._back(inner[c]) for c in ("estimate", "lower", "upper"))
        estimate = self.bridge.corrected(estimate, inner["shrinkage"])
        sd = self._sd(inner["estimate"], inner["sd"])
        return inner | {"estimate": estimate, "sd": sd, "lower": lower, "upper": upper}

    def plug_in(self) -> PlugIn:
        """The conjugate prior with the same means, and the same variance on average."""
        ((at, normal, prior),) = self.inner.plug_in()
        dist, (low, high) = normal.population(prior), self.model.support
        margin = 1e-9 * min(self.bridge.pooled_rate, 1)
        mean = self._back(dist.mean[0])
        if prior.coef.size:  # at a tiny size, the exact inverse takes a fitted target to zero
            size = np.maximum(self.model.size, self.bridge.typical_size)
            mean = self.bridge.transform.back(dist.mean[0], size)
        mean = np.clip(mean, low + margin, high - margin)
        marginal = ConjugateCounts(self.model.with_known_mean(mean))
        variance = np.mean(self._sd(dist.mean[0], np.sqrt(dist.var[0])) ** 2, keepdims=True)
        return [(at, marginal, marginal.rescaled(prior, variance))]

    def center(self) -> Array:
        return Hierarchical.center(self)

    def drawn_priors(self, count: int, rng: np.random.Generator) -> Priors:
        """The rule's own priors are on the scale of its transform, so the matched one stands in."""
        return self.plug_in()[0][2].drawn(count, rng)

    def cdf(self, values: Array) -> Array:
        low, high = self.model.support
        rows = self.bridge.rows(self.model)
        inside = self.inner.cdf(self.bridge.given(rows, np.clip(values, low, high)))
        return np.where(values < low, 0, np.where(values >= high, 1, inside))

    def draw(self, count: int, rng: np.random.Generator, units: Selection = ALL) -> Array:
        return self._back(self.inner.draw(count, rng, units), units)

    def for_rows(self, rows: Rows) -> Hierarchical:
        model = self.model.for_rows(rows)
        return replace(self, model=model, inner=self.inner.for_rows(self.bridge.rows(model)))


def _bridge(marginal: ConjugateCounts, transform: str | None, method: str) -> Bridge:
    known = marginal.counts.transforms
    if transform is None:
        transform = method if method in known else next(iter(known))
    return Bridge(marginal, check_choice(f"transform for {marginal.model.name}", transform, known))


def estimates(model: Model, data: Array, scale: Array, options: Mapping[str, Any]) -> Array | None:
    """As `replicates.shrunk`, where the transformed counts' variances are fixed."""
    bridge = _bridge(ConjugateCounts(model), options.get("transform"), options["method"])
    if bridge.name == "none" or not model.informative.all():
        return None
    y = bridge.transform.forward(data, model.size)
    if (estimated := shrunk(bridge.normal(), y, np.ones(len(y)), options)) is None:
        return None
    return bridge.corrected(bridge.transform.back(estimated[0], model.size), estimated[1])


def transformed(name: str, rule: Method) -> Method:
    """A rule for normal means, as one for counts. It gains the option `transform`."""
    in_bulk = estimates if rule.for_replicates else None
    return Method(partial(_solve, name, rule), ("transform", *rule.options), None, in_bulk)


def _solve(
    name: str, rule: Method, marginal: ConjugateCounts, settings: Settings, **options: Any
) -> Solution:
    model = marginal.model
    model.need_units("A closed-form rule", 1 - model.design.size)
    bridge = _bridge(marginal, options.pop("transform", None), name)
    normal = bridge.normal()
    inner = reconciled(rule.solve(normal, settings, **options), normal.model, settings.level)
    posterior = TransformedPosterior(inner.posterior, model, bridge)
    ((_, fixed, prior),) = posterior.plug_in()
    # The coefficients are the target's projection on the model's own terms, on its link scale.
    used = model.informative
    coef = fixed.model.design.offset[used] @ model.design.basis[used] / used.sum()
    return replace(
        inner,
        posterior=posterior,
        prior={
            "coef": {} if options.get("target") is not None else model.design.coefficients(coef),
            **{key: float(values[0]) for key, values in model.parameters(prior).items()},
            "transform": bridge.name,
            "transformed": inner.prior,
        },
        log_marginal=float(fixed.log_marginal(prior)[0]),
        warnings=(*inner.warnings, *_small_count_notes(marginal.counts)),
    )


def _small_count_notes(counts: Counts) -> tuple[str, ...]:
    few = counts.informative & (counts.events() < _FEW_EVENTS)
    if not few.any():
        return ()
    who = f"In {counted(int(few.sum()), 'unit')} ({counts.rows.names(few)}) there are"
    if counts.rows.part_of:  # the same words in every group, so that they are said once
        who = "Some units have"
    return (
        f"{who} fewer than {_FEW_EVENTS} events of the rarer kind, too few for this rule's normal "
        f"approximation. The method ml fits the exact {counts.name} model.",
    )
