"""Models with grouping terms in PyMC.

For estimates and records, the marginal form integrates all the effects out. Counts have no such
closed form, so theirs keeps the effects, non-centred, and integrates out what it can of the rows.
"""

import re
import zlib
from collections.abc import Hashable, Mapping
from dataclasses import replace
from itertools import combinations, product
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from ebayes.bayes import programs
from ebayes.bayes.fast import settings_of
from ebayes.bayes.twin import Twin, correlation_root, named
from ebayes.data.grouping import Grouping
from ebayes.likelihoods.counts import Counts, need_whole
from ebayes.marginals.conjugate_counts.twin import formulas, noncentered
from ebayes.marginals.latent_gaussian import fast
from ebayes.marginals.latent_gaussian.laplace import Mode
from ebayes.marginals.latent_gaussian.marginal import LatentGaussian, effects_by_level
from ebayes.marginals.latent_gaussian.rows import ConjugateRows, EstimateRows
from ebayes.marginals.latent_gaussian.system import System
from ebayes.numerics import cholesky
from ebayes.numerics.arrays import Array, Positions
from ebayes.priors.levels import LevelPriors, NoSpread

_DENSE = 200  # with more crossed effects than this, LAPACK beats the kernel of `fast`


class LevelsTwin(Twin[LatentGaussian]):
    def add_variables(self, form: str) -> None:
        system, twin = self.marginal.system, pm.modelcontext(None)
        (units, dimension), eta = self.add_coordinates(), self.predictor()
        twin.add_coord(named("component"), range(system.width + system.rows.has_variance))
        sd, root = self.prior_sd(named("component")), pt.zeros((system.width,) * 2)
        phi = sd[-1] ** 2 if system.rows.has_variance else pt.zeros((), "float64")
        if self.marginal.records:
            pm.Deterministic("noise_sd", sd[-1])
        elif system.rows.has_variance:
            name = self.model.prior.spread_name
            pm.Deterministic(name, phi if name == "variance" else 1 / phi)
        integrated = form == "marginal" and system.rows.linear
        for level, own in zip(system.levels, system.columns, strict=True):
            factor = self._add_covariance(level, sd[own])
            root = pt.set_subtensor(root[own, own], factor)
            eta = eta if integrated else eta + _add_effects(level, factor, form == "centered")
        if integrated:
            coef = self.hyperprior.coef_shift
            if len(coef):
                coef = coef + (self.hyperprior.coef_root * twin["coef_raw"]).sum(axis=1)
            pm.Potential("y", IntegratedEffects(system)(root, phi, coef)[0])
        else:
            self._add_rows(eta, phi, form, units, dimension)

    def _add_covariance(self, level: Grouping, sd: Any) -> Any:
        """The Cholesky factor of one grouping's covariance."""
        name, width, twin = _name(level), len(level.names), pm.modelcontext(None)
        dims = named(f"{name}_term"), named(f"{name}_other_term")
        twin.add_coords(dict.fromkeys(dims, level.names))
        pm.Deterministic(f"{name}_sd", sd, dims=dims[0])
        root = pt.eye(width)
        for block in (slice(own.start, own.stop) for own in level.blocks if len(own) > 1):
            own = correlation_root(
                block.stop - block.start, self.hyperprior.lkj, f"{name}_{block.start}_"
            )
            root = pt.set_subtensor(root[block, block], own)
        if any(len(block) > 1 for block in level.blocks):
            pm.Deterministic(f"{name}_correlation", (root[:, None] * root).sum(axis=2), dims=dims)
        return sd[:, None] * root

    def _add_rows(self, eta: Any, phi: Any, form: str, units: Positions, dimension: str) -> None:
        rows, likelihood, unit = self.marginal.rows, self.model.likelihood, named("unit")
        whole = isinstance(likelihood, Counts) and not likelihood.fractional.any()
        y = likelihood.y[units].astype("int64" if whole else "float64")
        data = {"observed": pm.Data("observed", y, dims=dimension), "dims": dimension}
        spread = rows.has_variance and not self.marginal.records
        if spread and not isinstance(rows, ConjugateRows):
            if form == "centered":
                eta = pm.Normal("theta" if rows.linear else "link", eta, pt.sqrt(phi), dims=unit)
            else:
                eta = eta + pt.sqrt(phi) * pm.Normal("theta_raw", dims=unit)
        if not isinstance(likelihood, Counts):
            if not (spread and form == "centered"):
                pm.Deterministic("theta", eta, dims=unit)
            se = (
                pt.sqrt(phi)
                if self.marginal.records
                else pm.Data("se", likelihood.se[units], dims=dimension)
            )
            pm.Normal("y", self.on_measured(eta), se, **data)
            return
        pair = formulas(likelihood)
        size = pm.Data(likelihood.arguments[1], likelihood.size[units], dims=dimension)
        if isinstance(rows, ConjugateRows) and form == "marginal":
            given, kind = (size, self.on_measured(eta), phi), y.dtype.name
            pm.CustomDist(
                "y", *given, logp=pair.log_marginal, random=pair.count, dtype=kind, **data
            )
            return
        need_whole(likelihood, "This twin")
        if isinstance(rows, ConjugateRows):
            theta = (
                pair.prior("theta", unit, eta, phi)
                if form == "centered"
                else noncentered(pair, eta, phi)
            )
            pair.observe("y", size, self.on_measured(theta), **data)
            return
        if spread or form != "marginal":
            pm.Deterministic("theta", pair.inverse_link(eta), dims=unit)
        if likelihood.support[1] == 1:
            pm.Binomial("y", pt.cast(size, "int64"), logit_p=self.on_measured(eta), **data)
        else:
            pm.Poisson("y", size * pt.exp(self.on_measured(eta)), **data)

    def compiled(self, form: str) -> Any:
        system = self.marginal.system
        if not system.rows.linear:
            return super().compiled(form)
        if system.count - system.pattern.head > _DENSE or not isinstance(
            self.hyperprior.sd_kind, str
        ):
            return programs.through_c(self.build(form), self._recorded())
        return programs.called_back(*self.functions())

    def functions(self) -> tuple[Array, Any, Any]:
        """The marginal form by `fast`: where chains start, the density, and the variables."""
        system, hyperprior, work = self.marginal.system, self.hyperprior, self.marginal.system.work
        assert isinstance(work.rows, EstimateRows)
        used, width, count = work.rows.used, system.width, self.model.design.size
        index, z, basis = (
            work.index[used, :width],
            work.values[used, :width],
            work.values[used, width:],
        )
        pattern = cholesky.Pattern(index := index.copy(), system.count, system.count, 0, 10**9)
        free = width + system.rows.has_variance
        scale = np.r_[np.broadcast_to(hyperprior.sd_scale, free), np.ones(width + 1 - free)]
        noise = np.broadcast_to(work.rows.noise, len(used))[used]
        arrays = (
            work.rows.y[used] - basis @ hyperprior.coef_shift,
            basis @ hyperprior.coef_root,
            noise,
            z,
        )
        data = *(np.array(own, order="C") for own in arrays), index, pattern.starts, pattern.rows
        data += scale, system.unwhiten[:-1, :-1].copy(), float(work.rest), float(work.spare)
        edges = np.array([(own.start, own.stop) for own in system.blocks])
        ends = count + np.cumsum([0, *((b - a) * (b - a + 1) // 2 for a, b in edges)])
        blocks, settings = np.column_stack([edges, ends[:-1], ends[1:]]), settings_of(hyperprior)

        def variables(x: Array) -> dict[str, Array]:
            root = fast.variances_root(x, blocks, scale)
            return {"variances": root @ root.T} | ({"coef_raw": x[:count].copy()} if count else {})

        return (
            np.zeros(ends[-1]),
            lambda x: fast.log_posterior(x, data, blocks, settings),
            variables,
        )

    def _recorded(self) -> list[str]:
        levels = (own for own in self.model.design.levels if any(len(b) > 1 for b in own.blocks))
        return [f"{_name(level)}_correlation" for level in levels]

    def structure(self) -> Hashable:
        levels = tuple((level.key, level.blocks) for level in self.model.design.levels)
        return super().structure(), self.marginal.records, levels

    def _variances(self, raw: Mapping[str, Array]) -> Array:
        system, count = self.marginal.system, len(raw["sd_raw"])
        sd = np.pad(
            self.hyperprior.sd_scale * raw["sd_raw"], [(0, 0), (0, 1 - system.rows.has_variance)]
        )
        related = np.tile(np.eye(system.width + 1), (count, 1, 1))
        for level, own in zip(system.levels, system.columns, strict=True):
            related[:, own, own] = raw.get(f"{_name(level)}_correlation", related[:, own, own])
        return np.asarray(related * sd[:, None] * sd[..., None])

    def priors(self, raw: Mapping[str, Array]) -> LevelPriors:
        variances = raw["variances"] if "variances" in raw else self._variances(raw)
        system, count = self.marginal.system, len(variances)
        coef = self.hyperprior.coefficients(raw, count)
        found = LevelPriors.of(coef, variances, self.marginal.records)
        if not system.rows.linear:
            parts = (raw[f"{_name(level)}_effect"].reshape(count, -1) for level in system.levels)
            return replace(found, effects=np.hstack([np.empty((count, 0)), *parts]))
        # Given the rest, the effects are exactly normal.
        rng, latent = (
            np.random.default_rng(zlib.crc32(variances.tobytes())),
            np.empty((system.size, count)),
        )
        for j in range(count):
            given = self.marginal.under(found.take(slice(j, j + 1)))
            latent[:, j : j + 1] = given.mean + given.noise(1, rng)
        return replace(found, effects=system.times(system.whiten, latent)[: system.count].T)

    def variables(self, priors: LevelPriors) -> xr.Dataset:
        found, system = super().variables(priors), self.marginal.system
        assert priors.effects is not None
        effects = effects_by_level(self.model.design, priors.effects)
        for level, own in zip(system.levels, system.columns, strict=True):
            name, cov = _name(level), priors.cov[:, own, own]
            term, other, group = (f"{name}_{end}" for end in ("term", "other_term", "level"))
            sd = np.sqrt(np.einsum("jcc->jc", cov))
            found = found.assign_coords({term: level.names, group: level.labels.to_numpy()})
            found[f"{name}_sd"] = ("sample", term), sd
            found[f"{name}_effect"] = ("sample", group, term), effects[level.key]
            if f"{name}_correlation" in self._recorded():
                found[f"{name}_correlation"] = (
                    ("sample", term, other),
                    cov / sd[:, None] / sd[..., None],
                )
                found = found.assign_coords({other: level.names})
        return found

    def monitored(self, priors: LevelPriors) -> dict[str, Array]:
        found, system = super().monitored(priors), self.marginal.system
        if isinstance(self.model.prior, NoSpread):
            del found[self.model.prior.spread_name]
        for level, own in zip(system.levels, system.columns, strict=True):
            cov, names = priors.cov[:, own, own], level.names
            sd = np.sqrt(np.einsum("jcc->cj", cov))
            found |= {
                f"{level.key}_sd[{name}]": values for name, values in zip(names, sd, strict=True)
            }
            for c, d in (pair for block in level.blocks for pair in combinations(block, 2)):
                name = f"{level.key}_correlation[{names[c]}, {names[d]}]"
                found[name] = cov[:, c, d] / sd[c] / sd[d]
        return found

    def latent(self, raw: Mapping[str, Array]) -> dict[str, Array]:
        found = super().latent(raw)
        for level in (own for own in self.model.design.levels if f"{_name(own)}_effect" in raw):
            cells = zip(
                product(level.labels, level.names),
                raw[f"{_name(level)}_effect"].reshape(len(raw["sd_raw"]), -1).T,
                strict=True,
            )
            found |= {
                f"{level.key}_effect[{label}, {term}]": values for (label, term), values in cells
            }
        return found


def _name(level: Grouping) -> str:
    return re.sub("[/:]", "_", level.key)


def _add_effects(level: Grouping, root: Any, centered: bool) -> Any:
    """What they add to each row's η."""
    name = _name(level)
    dims = named(f"{name}_level"), named(f"{name}_term")
    pm.modelcontext(None).add_coord(dims[0], level.labels.to_numpy())
    if centered:
        effects = pm.MvNormal(f"{name}_effect", np.zeros(len(level.names)), chol=root, dims=dims)
    else:
        standard = pm.Normal(f"{name}_effect_raw", dims=dims)
        effects = pm.Deterministic(
            f"{name}_effect", (standard[:, None] * root).sum(axis=2), dims=dims
        )
    codes, values = (
        pm.Data(f"{name}_group", level.codes),
        pm.Data(f"{name}_values", level.values.T.copy()),
    )
    return sum(effects[:, c][codes] * values[c] for c in range(len(level.names)))


class IntegratedEffects(Op):  # type: ignore[misc]
    """The log density of all the data, with its slopes in the root, φ and the coefficients."""

    def __init__(self, system: System) -> None:
        self.system = system

    def make_node(self, *inputs: Any) -> Any:
        inputs = tuple(pt.as_tensor(value).astype("float64") for value in inputs)
        return Apply(self, inputs, [pt.dscalar(), pt.dmatrix(), pt.dscalar(), pt.dvector()])

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        (root, phi, coef), system = inputs, self.system
        back, start = system.unwhiten[:-1, :-1], np.concatenate([np.zeros(system.count), coef])
        try:
            with np.errstate(all="ignore"):
                mode = Mode(system, back @ root, float(phi), start)
                slopes = mode.laplace(system.count, system.count)[0]
            found = mode.value, back.T @ slopes.root, slopes.phi, slopes.coef
        except (
            np.linalg.LinAlgError,
            ArithmeticError,
        ):  # the sampler has strayed far, and turns back
            found = -np.inf, 0 * root, 0.0, 0 * coef
        for output, values in zip(outputs, found, strict=True):
            output[0] = np.asarray(values)

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        return [cotangents[0] * slope for slope in outputs[1:]]

    L_op = pullback  # its name before PyTensor 3
