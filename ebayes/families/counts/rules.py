"""The closed-form rules for counts: transform, shrink as normal means, and transform back."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from ebayes.core.arrays import ALL, Array, Positions, Selection
from ebayes.core.design import known_design
from ebayes.core.errors import check_choice, counted
from ebayes.core.model import Model
from ebayes.core.priors import Priors
from ebayes.core.rows import Rows
from ebayes.core.solution import Posterior, Settings, Solution
from ebayes.families.counts.model import Counts
from ebayes.families.normal import batch as normal_batch
from ebayes.families.normal import robust, rules, spline
from ebayes.families.normal.model import Normal
from ebayes.families.reconciled import reconciled
from ebayes.stein.transforms import Transform

_FEW_EVENTS = 5


@dataclass(frozen=True)
class Bridge:
    """Carries counts to the scale of a transform, and back."""

    model: Counts
    name: str

    @property
    def transform(self) -> Transform:
        return cast(Transform, self.model.transforms[self.name])

    @cached_property
    def typical_size(self) -> float:
        return float(self.model.size[self.model.informative].mean())

    def sizes(self, rows: Rows) -> Array:
        """A unit without data borrows the mean size, which the transforms barely depend on."""
        size = rows.columns["size"]
        return np.where(size > 0, size, self.typical_size)

    def given(self, rows: Rows, rate: Array) -> Array:
        low, high = self.model.law.support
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

    def rows(self, part: Counts) -> Rows:
        rows = replace(part.rows, columns={**part.rows.columns, "size": part.size})
        size, fitted = self.sizes(rows), self.model
        # Untransformed counts take their variance from the known mean, or else the pooled rate.
        pooled = fitted.count.sum() / fitted.size.sum()
        inside = fitted.sampling_variance(pooled) > 0
        rate = rows.columns.get("mean", np.array(pooled if inside else fitted.pooled_rate))
        y = np.where(part.informative, self.transform.forward(part.count, size), np.nan)
        variance = np.where(part.informative, self.transform.variance(size, rate), np.inf)
        return replace(rows, columns={**rows.columns, "y": y, "var": variance})

    def normal(self) -> Normal:
        rows, design = self.rows(self.model), self.model.design
        if self.model.formula is None:
            design = known_design(self.known_mean, rows)
        return Normal.from_rows(rows, design, self.reported)


@dataclass(frozen=True)
class TransformedPosterior(Posterior):
    model: Counts
    bridge: Bridge
    inner: Posterior

    def _back(self, values: Array, units: Selection = ALL) -> Array:
        size = self.model.size[units]
        return self.bridge.transform.back(
            values, np.where(size > 0, size, self.bridge.typical_size)
        )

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

    def plug_in(self) -> list[tuple[Positions, Model, Priors]]:
        """The conjugate prior with the same means, and the same variance on average."""
        ((at, normal, prior),) = self.inner.plug_in()
        law, (low, high) = normal.population(prior), self.model.law.support
        margin = 1e-9 * min(self.bridge.model.pooled_rate, 1)
        mean = self._back(law.mean[0])
        if normal.design.size:  # at a tiny size, the exact inverse takes a fitted target to zero
            size = np.maximum(self.model.size, self.bridge.typical_size)
            mean = self.bridge.transform.back(law.mean[0], size)
        mean = np.clip(mean, low + margin, high - margin)
        model = self.model.with_known_mean(mean)
        variance = np.array(np.mean(self._sd(law.mean[0], np.sqrt(law.var[0])) ** 2))
        return [(at, model, Priors.single(np.empty(0), model.spread_of(variance)))]

    def priors(self) -> Priors:
        return self.inner.priors()

    def believing(self, priors: Priors) -> Posterior:
        return replace(self, inner=self.inner.believing(priors))

    def cdf(self, values: Array) -> Array:
        low, high = self.model.support
        rows = self.bridge.rows(self.model)
        inside = self.inner.cdf(self.bridge.given(rows, np.clip(values, low, high)))
        return np.where(values < low, 0, np.where(values >= high, 1, inside))

    def draw(self, count: int, rng: np.random.Generator, units: Selection = ALL) -> Array:
        return self._back(self.inner.draw(count, rng, units), units)

    def for_rows(self, rows: Rows) -> Posterior:
        model = self.model.with_rows(rows, self.model.design.for_rows(rows))
        return replace(self, model=model, inner=self.inner.for_rows(self.bridge.rows(model)))


def _chosen(model: Counts, transform: str | None, method: str) -> str:
    if transform is None:
        return method if method in model.transforms else next(iter(model.transforms))
    return check_choice(f"transform for {type(model).__name__}", transform, model.transforms)


def batch(model: Counts, data: Array, options: Mapping[str, Any]) -> Array | None:
    """As `normal.batch.shrunk`, where the transformed counts' variances are fixed."""
    bridge = Bridge(model, _chosen(model, options.get("transform"), options["method"]))
    if bridge.name == "none" or not model.informative.all():
        return None
    y = bridge.transform.forward(data, model.size)
    found = normal_batch.shrunk(bridge.normal(), y, np.ones(len(y)), options)
    return (
        None
        if found is None
        else bridge.corrected(bridge.transform.back(found[0], model.size), found[1])
    )


def _transformed(rule: Callable[..., Solution], preferred: str) -> Callable[..., Solution]:
    """`rule` for counts. It gains the option `transform`."""

    def estimator(
        model: Counts, settings: Settings, *, transform: str | None = None, **options: Any
    ) -> Solution:
        name = _chosen(model, transform, preferred)
        model.need_units("A closed-form rule", 1 - model.design.size)
        bridge = Bridge(model, name)
        normal = bridge.normal()
        inner = reconciled(rule(normal, settings, **options), normal, settings.level)
        posterior = TransformedPosterior(model, bridge, inner.posterior)
        ((_, fixed, prior),) = posterior.plug_in()
        return replace(
            inner,
            posterior=posterior,
            prior={
                "coef": {} if options.get("target") is not None else _coef(model, fixed),
                **{key: float(values[0]) for key, values in model.parameters(prior).items()},
                "transform": name,
                "transformed": inner.prior,
            },
            log_marginal=float(fixed.log_marginal(prior)[0]),
            warnings=(*inner.warnings, *_small_count_notes(model)),
        )

    own = list(inspect.signature(estimator).parameters.values())[:-1]
    others = list(inspect.signature(rule).parameters.values())[2:]
    estimator.__signature__ = inspect.Signature(own + others)  # type: ignore[attr-defined]
    estimator.__doc__ = rule.__doc__
    return estimator


def _coef(model: Counts, fixed: Model) -> dict[str, float]:
    """The projection of the target on the model's own terms, on the scale of its link."""
    used = model.informative
    return model.coefficients(fixed.design.offset[used] @ model.design.basis[used] / used.sum())


def _small_count_notes(model: Counts) -> tuple[str, ...]:
    few = model.informative & (model.events(model.count, model.size) < _FEW_EVENTS)
    if not few.any():
        return ()
    who = f"In {counted(int(few.sum()), 'unit')} ({model.rows.names(few)}) there are"
    if model.rows.part_of:  # the same words in every group, so that they are said once
        who = "Some units have"
    return (
        f"{who} fewer than {_FEW_EVENTS} events of the rarer kind, too few for this rule's normal "
        f"approximation. The method ml fits the exact {type(model).__name__} model.",
    )


_ON_NORMAL: dict[str, Any] = rules.METHODS | {"huber": robust.huber, "spline": spline.spline}
METHODS = {name: _transformed(rule, name) for name, rule in _ON_NORMAL.items()}
