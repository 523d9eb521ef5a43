"""What the two vector models share: their layout, and a multivariate normal prior."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ebayes.core.arrays import Array, Mask
from ebayes.core.design import Design
from ebayes.core.errors import counted
from ebayes.core.hyperprior import Hyperprior, default_df, read_hyperprior
from ebayes.core.model import Model
from ebayes.core.priors import Priors
from ebayes.core.rows import Rows
from ebayes.core.solution import Posterior, Settings, Solution
from ebayes.core.target import Target
from ebayes.families.multivariate.layout import read_cells
from ebayes.families.multivariate.priors import VectorPriors
from ebayes.families.normal import exact
from ebayes.families.posterior import MixturePosterior, averaged_over

if TYPE_CHECKING:
    import xarray as xr

    from ebayes.families.multivariate.normal import MultiNormal


class Vectors(Model):
    conjugate = "normal"
    default_method = "em"
    spread_name = "covariance"
    layout = ("unit", "by", "category")
    _category: Any

    @property
    @abstractmethod
    def working(self) -> "MultiNormal":
        """The data on the scale of the prior."""

    @abstractmethod
    def presented(self, posterior: MixturePosterior, settings: Settings) -> Posterior:
        """A posterior of `working`, on the scale of the estimates."""

    @classmethod
    def methods(cls) -> Mapping[str, Callable[..., Solution]]:
        from ebayes.families.multivariate import estimators

        return estimators.METHODS

    def _rows(self, data: Any, unit: Any, by: Any, values: dict[str, Any]) -> Rows:
        known = self.rows.categories if hasattr(self, "rows") else None
        reusable = self._category if known is None or data is not None else None
        category = values.pop("category", reusable)
        values = {self.arguments[0]: None} | values
        return read_cells(data, unit, by, category, values, known)

    def _load(self, rows: Rows, design: Design | None = None) -> None:
        super()._load(rows, design)
        basis = self.design.basis.reshape(len(rows) // rows.width, rows.width, -1)
        rows.refuse(
            np.asarray((np.abs(basis - basis[:, :1]) > 1e-9).any(axis=2)).ravel(),
            lambda _: "the covariates differ from those in this unit's other rows",
            "Give `mean=` only covariates of the whole unit. Each category has its own "
            "coefficients already.",
        )

    @property
    def categories(self) -> list[Any]:
        assert self.rows.categories is not None
        return self.rows.categories.tolist()

    @property
    def unit_basis(self) -> Array:
        return self.design.basis[:: self.rows.width]

    def need_units(self, method: str, spare: int, cure: str = "") -> None:
        need, seen = self.design.size + spare, self.informative.reshape(-1, self.rows.width).T
        for name, mask in zip(self.categories, seen, strict=True):
            if mask.sum() < need:
                raise self.rows.error(
                    f"{method} needs at least {counted(need, 'unit')} with data in each category, "
                    f"but in {name} there are {mask.sum()}. Add units, drop that category or "
                    f"simplify `mean=`{cure}."
                )
            if not mask.all() and np.linalg.matrix_rank(self.unit_basis[mask]) < self.design.size:
                raise self.rows.error(
                    f"The terms of `mean=` are collinear among the units with data in {name}. "
                    "Drop a term, or that category."
                )

    def _missing_note(self, missing: Mask) -> str:
        return (
            f"No data in {counted(int(missing.sum()), 'cell')} ({self.rows.names(missing)}): such "
            "a cell is predicted from the prior and the unit's other categories."
        )

    def approximation_notes(self) -> tuple[str, ...]:
        return ()

    def parameters(self, priors: Priors) -> dict[str, Array]:
        return {}

    def spread_of(self, variance: Array) -> Array:
        # Beyond this, a singular Σ would drown D in its rounding error.
        return np.asarray(np.minimum(variance, 1e9 * self.working.mean_noise.mean()))

    def variance_of(self, spread: Array) -> Array:
        return spread

    def rescaled(self, prior: Priors, variance: Array) -> VectorPriors:
        assert isinstance(prior, VectorPriors)
        shape = prior.cov[0] if prior.spread[0] > 0 else np.diag(self.working.mean_noise)
        cov = self.spread_of(variance)[:, None, None] * shape / np.diag(shape).mean()
        return VectorPriors.of(np.empty((len(variance), 0)), cov)

    def describe(self, prior: VectorPriors, coef_cov: Array | None) -> dict[str, Any]:
        """`Fit.prior`. With covariates, `mean` is the average of the units' prior means."""
        width, to_coef = self.rows.width, np.kron(np.eye(self.rows.width), self.design.to_coef)
        cov, sd = prior.cov[0], np.sqrt(np.maximum(np.diag(prior.cov[0]), 0))

        def by_term(values: Array) -> dict[str, Array]:
            return dict(zip(self.design.names, values.reshape(width, -1).T, strict=True))

        found = {"categories": self.categories, "coef": by_term(to_coef @ prior.coef[0])}
        if coef_cov is not None:
            found["coef_se"] = by_term(np.sqrt(np.diag(to_coef @ coef_cov @ to_coef.T)))
        mean = self.working.means(prior)[:, 0].mean(axis=1)
        return found | {"mean": mean, "covariance": cov, "sd": sd, "correlation": correlation(cov)}

    def named_values(self, prior: Mapping[str, Any]) -> dict[str, float]:
        names, cov = self.categories, prior["covariance"]
        coef = {f"{n}: {t}": v[c] for t, v in prior["coef"].items() for c, n in enumerate(names)}
        pairs = zip(*np.triu_indices(len(names)), strict=True)
        return coef | {f"covariance[{names[c]}, {names[d]}]": cov[c, d] for c, d in pairs}

    def hyperprior(self, choice: Any) -> Hyperprior:
        self.need_units("Full Bayes", 1)
        likelihood = self.working.likelihood
        scale, to_coef = likelihood.scale, np.kron(np.eye(self.rows.width), self.design.to_coef)
        center = likelihood.at(np.diag(scale**2)).coef.ravel()
        coef_sd = 10 * scale.repeat(self.design.size)
        if self.working.has_spike():
            raise self.rows.error(
                "Errors of zero on equal values make the likelihood infinite where a variance is "
                f"zero, and the sampler would stay there. Use em or reml. {exact.CURE}"
            )
        sd = np.array([part.likelihood.plausible_sd() for part in self.working.apart()])
        df = default_df(self.spare_units() - self.rows.width + 1)
        found = read_hyperprior(choice, to_coef.astype(float), center, coef_sd, sd, df)
        if found.sd_flat:
            self.need_units("A flat hyperprior", 2, ", or use the default hyperprior")
        return found

    def twin(self, hyperprior: Hyperprior, form: str) -> None:
        from ebayes.families.multivariate.twin import build

        build(self, hyperprior, form)

    def compiled_twin(self, hyperprior: Hyperprior, form: str) -> Target | None:
        from ebayes.families.multivariate.compiled import target

        named = isinstance(hyperprior.sd_kind, str)
        return target(self, hyperprior) if named and form == "marginal" else None

    def mean_start(self, hyperprior: Hyperprior) -> Array:
        """The prior mean, units × categories, at the centre of the hyperprior."""
        width = self.rows.width
        offset = np.broadcast_to(self.design.offset, len(self)).reshape(-1, width)
        return np.asarray(offset + self.unit_basis @ hyperprior.coef_shift.reshape(width, -1).T)

    def coef_steps(self, hyperprior: Hyperprior) -> Array:
        """Each category's own block of the hyperprior's `coef_root`."""
        shape = (self.rows.width, self.design.size) * 2
        return np.array(np.einsum("cacb->cab", hyperprior.coef_root.reshape(shape)))

    def from_draws(self, hyperprior: Hyperprior, raw: Mapping[str, Array]) -> VectorPriors:
        cov = raw["covariance"]
        return VectorPriors.of(hyperprior.coefficients(raw, len(cov)), cov)

    def variables(self, priors: Priors) -> "xr.Dataset":
        import xarray as xr

        assert isinstance(priors, VectorPriors)
        names, dims = self.categories, ("sample", "category", "other_category")
        found = xr.Dataset({"covariance": (dims, priors.cov)}, dict.fromkeys(dims[1:], names))
        if self.design.size:
            coef = priors.coef.reshape(len(priors), len(names), -1) @ self.design.to_coef.T
            found["coef"] = xr.DataArray(coef, {"term": [*self.design.names]}, (*dims[:2], "term"))
        return found

    def monitored(self, priors: Priors) -> dict[str, Array]:
        found, names = self.variables(priors), self.categories
        return {
            f"coef[{name}, {term}]": found["coef"].to_numpy()[:, c, a]
            for c, name in enumerate(names)
            for a, term in enumerate(self.design.names)
        } | {
            f"covariance[{names[c]}, {names[d]}]": found["covariance"].to_numpy()[:, c, d]
            for c, d in zip(*np.triu_indices(len(names)), strict=True)
        }

    def full_bayes(self, belief: Priors, level: float) -> Solution:
        assert isinstance(belief, VectorPriors)
        average = belief.average()
        gaps = belief.coef - average.coef
        posterior = MixturePosterior(self.working, averaged_over(self, belief))
        return Solution(
            self.presented(posterior, Settings(level, adjusted=False)),
            self.describe(average, gaps.T * belief.weight @ gaps),
            float(self.log_marginal(average)[0]),
        )


def correlation(cov: Array) -> Array:
    """A category without variance is taken to be unrelated to the others."""
    variance = np.diag(cov)
    sd = np.sqrt(np.where(variance > 0, variance, np.inf))
    found = np.clip(cov / np.outer(sd, sd), -1, 1)
    np.fill_diagonal(found, 1)
    return np.asarray(found)
