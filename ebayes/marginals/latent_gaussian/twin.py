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
from scipy.special import betaln

from ebayes.bayes import programs
from ebayes.bayes.fields import FieldTransform, Guess
from ebayes.bayes.styles import Style, named
from ebayes.bayes.twin import Twin, add_data, on_measured
from ebayes.core.hyperprior import Hyperprior
from ebayes.core.shared_errors import shared_errors
from ebayes.data.codes import group_sums
from ebayes.marginals.conjugate_counts.twin import add_counts
from ebayes.marginals.latent_gaussian import twin_auxiliary as auxiliary
from ebayes.marginals.latent_gaussian.drawn_effects import draw_effects, effects_by_level
from ebayes.marginals.latent_gaussian.fast import FastDensity
from ebayes.marginals.latent_gaussian.integrated import add_integrated
from ebayes.marginals.latent_gaussian.marginal import LatentGaussian, draw_rows
from ebayes.numerics import tall
from ebayes.numerics.arrays import Array
from ebayes.numerics.correlations import Lkj, split_covariance
from ebayes.priors.levels import LevelPriors
from ebayes.terms.placed import Placed

_DENSE = 200  # with more crossed effects than this, LAPACK beats the kernel of `fast`


class LevelsTwin(Twin[LatentGaussian]):
    def add_variables(self, form: str, style: Style) -> None:
        system, data = self.marginal.system, self.data()
        if integrated := form == "marginal" and system.rows.linear:
            data = data[["observed"]].assign_coords(
                data.coords
            )  # the rest shapes the sparse factor
        twin, size = add_data(data), self.model.design.size
        mean = style.mean() if not integrated else style.coefficients() if size else pt.zeros(0)
        if size and self.model.design.has_offset and not integrated:
            mean = mean + twin["offset"]
        added = auxiliary.add_auxiliary(system.rows.auxiliary, style, not integrated)
        scale = np.broadcast_to(self.hyperprior.sd_scale, system.width + system.rows.has_variance)
        sd = pt.zeros(())
        if system.rows.has_variance:
            sd = style.sd(_own_sd(self.marginal), scale[-1])
        root, rho = pt.zeros((system.width,) * 2), pt.zeros(len(system.markov.serial))
        for term, (level, columns) in enumerate(zip(system.levels, system.columns, strict=True)):
            name, (group, *square) = _name(level), _dims(level)
            factor = pt.eye(len(level.names))
            if len((lkj := _lkj(level, self.hyperprior)).beta):
                factor = style.correlation_root(f"{name}_correlation", lkj, square)
            factor = style.sd(f"{name}_sd", scale[columns].copy(), square[:1])[:, None] * factor
            root = pt.set_subtensor(root[columns, columns], factor)
            tie = pt.zeros(())
            if term in system.markov.serial:
                nth = system.markov.serial.index(term)
                tie = style.autocorrelation(f"{name}_rho", float(system.markov.lowest[nth]))
                rho = pt.set_subtensor(rho[nth], tie)
            if not integrated:
                zero, dims = np.zeros(len(level.names)), (group, square[0])
                if level.is_plain:
                    effects = style.normal(f"{name}_effect", zero, factor, dims, form)
                else:
                    moves = _transform(self.marginal, term, form, style)
                    effects = style.field(f"{name}_effect", moves, (sd, factor[0, 0], tie), dims)
                codes, values = twin[f"{name}_group"], twin[f"{name}_values"]
                if level.mix:
                    mean += (effects[:, 0][codes] * values).sum(axis=1)
                else:
                    mean += sum(effects[:, c][codes] * values[:, c] for c in range(len(zero)))
        of_rows = self.model.row_parameter
        if system.rows.has_variance and of_rows.name != _own_sd(self.marginal):
            pm.Deterministic(of_rows.name, of_rows.of(sd**2))
        if integrated:
            add_integrated(self.marginal, root, sd**2, mean, rho, added.psi, self.measured)
            return
        if added.log_ratio is not None:
            sd = sd * pt.exp(added.log_ratio / 2)
        if "weights" in data:
            sd = sd / pt.sqrt(twin["weights"])
        self._add_rows(mean, sd, added.given, form, style)

    def _add_rows(self, eta: Any, sd: Any, given: list[Any], form: str, style: Style) -> None:
        """`sd` is that of the rows' own spread, or the root of their noise's φ."""
        likelihood, prior, twin = self.model.likelihood, self.model.prior, pm.modelcontext(None)
        response = likelihood.response
        if prior.conjugate and not likelihood.is_normal:
            add_counts(likelihood, eta, sd**2, form, self.measured)
            return
        if prior.has_spread:
            eta = style.normal("theta" if likelihood.is_normal else "link", eta, sd, ["unit"], form)
        if (noise := likelihood.noise_parameter) is not None:
            size = noise.of(on_measured(sd) ** 2) if sd.ndim else twin[noise.name]
        elif likelihood.is_latent:
            size = pt.ones(())
        else:
            size = twin["se" if likelihood.size is None else likelihood.arguments[1]]
        has_theta = prior.has_spread and likelihood.is_normal
        wants_theta = prior.has_spread or form != "marginal"
        if wants_theta and not has_theta and likelihood.link_name:
            # A mean that depends on the rows' own noise is known only for those that have data.
            dims, at = (self.measured, on_measured(eta)) if response.is_bent else ("unit", eta)
            pm.Deterministic("theta", response.mean(pt, size, at, given), dims=named(dims))
        if named("error_loading") in twin.named_vars:
            shared = pm.Normal("shared_error", dims=named("shared"))
            eta = eta + (shared[twin["error_place"]] * twin["error_loading"]).sum(axis=1)
        data = {"observed": twin["observed"], "dims": named(self.measured)}
        if response.is_changed or given or likelihood.fractional.any():
            response.observe(pm, pt, size, on_measured(eta), given, **data)
        else:
            likelihood.observe(pm, pt, size, on_measured(eta), **data)

    def data(self) -> xr.Dataset:
        model, rows = self.model, self.marginal.rows
        data = auxiliary.with_matrices(super().data(), rows.auxiliary)
        if model.design.has_offset:
            data["offset"] = "unit", model.design.offset
        if "weights" in model.rows.columns:
            data["weights"] = "unit", model.rows.columns["weights"]
        if (shared := shared_errors(model.rows)) is not None:
            dims, (places, loadings) = ("unit", "error_entry"), shared
            data = data.assign_coords(
                error_entry=range(len(places.T)), shared=range(places.max() + 1)
            )
            data["error_place"], data["error_loading"] = (
                (dims, places.astype(np.int32)),
                (dims, loadings),
            )
            data["se"] = self.measured, np.sqrt(rows.noise[model.informative])
        for level in self.model.design.levels:
            name, (group, term, other) = _name(level), _dims(level)
            coords = {group: level.labels.to_numpy(), term: level.names, other: level.names}
            data = data.assign_coords(coords).assign(
                {f"{name}_group": ("unit", level.codes.astype(np.int32))}
            )
            data[f"{name}_values"] = ("unit", term), level.values
            if level.mix:
                dims = "unit", f"{name}_entry"
                data = data.assign_coords({dims[1]: range(level.mix.effects.shape[1])})
                data[f"{name}_group"] = dims, level.mix.effects.astype(np.int32)
                data[f"{name}_values"] = dims, level.mix.weights
        return data.drop_vars("se") if model.likelihood.noise else data

    def compiled(self, form: str) -> Any:
        system = self.marginal.system
        if not system.rows.linear:
            return super().compiled(form)
        suits_kernel = system.crossed <= _DENSE and system.entries == system.width > 0
        suits_kernel &= not system.is_probed
        suits_kernel &= system.is_plain
        if not suits_kernel or not isinstance(self.hyperprior.sd_kind, str):
            return programs.through_c(self.build(form, for_sampler=True))
        return programs.called_back(*self.functions())

    def functions(self) -> tuple[Array, Any, Any]:
        """The marginal form, compiled ahead: where chains start, the density, and the variables."""
        density = FastDensity(self.marginal.system, self.hyperprior)
        return density.origin, density, density.variables

    def structure(self) -> Hashable:
        levels = tuple((level.key, level.blocks) for level in self.model.design.levels)
        markov = self.marginal.system.markov
        fields = tuple(field.digest() for _, field in markov.fields), tuple(markov.lowest)
        likelihood = self.model.likelihood
        changes = [str(likelihood.options.get(key)) for key in ("link", "truncated", "scores")]
        of_rows = self.marginal.records, *changes, bool(likelihood.fractional.any())
        return super().structure(), of_rows, levels, fields

    def _serial(self) -> dict[str, float]:
        """The name of each ρ, and its lowest value."""
        system = self.marginal.system
        names = (f"{_name(system.levels[term])}_rho" for term in system.markov.serial)
        return dict(zip(names, system.markov.lowest, strict=True))

    def _variances(self, raw: Mapping[str, Array]) -> Array:
        system, count = self.marginal.system, len(next(iter(raw.values())))
        sds = [raw[f"{_name(level)}_sd"] for level in system.levels]
        of_rows = raw[_own_sd(self.marginal)] if system.rows.has_variance else np.zeros(count)
        sd = np.column_stack([*sds, of_rows])
        related = np.tile(np.eye(system.width + 1), (len(sd), 1, 1))
        for level, at in zip(system.levels, system.columns, strict=True):
            related[:, at, at] = raw.get(f"{_name(level)}_correlation", related[:, at, at])
        return np.asarray(related * sd[:, None] * sd[..., None])

    def draw_priors(self, count: int, rng: np.random.Generator) -> LevelPriors:
        system = self.marginal.system
        raw = self.hyperprior.draw(count, rng, (system.width + system.rows.has_variance,))
        sd = raw["tau"]
        for level, columns in zip(system.levels, system.columns, strict=True):
            raw[f"{_name(level)}_sd"] = sd[:, columns]
            raw[f"{_name(level)}_correlation"] = _lkj(level, self.hyperprior).draw(count, rng)
        variances = self._variances(raw | {_own_sd(self.marginal): sd[:, -1:].sum(axis=1)})
        coef = self.hyperprior.coefficients(raw, count)
        lowest, shape = system.markov.lowest, self.hyperprior.lkj
        rho = lowest + (1 - lowest) * rng.beta(shape, shape, (count, len(lowest)))
        psi = rng.standard_normal((count, sum(block.size for block in system.rows.auxiliary)))
        priors = LevelPriors.of(coef, variances, self.marginal.records, rho, psi)
        return replace(priors, effects=draw_effects(self.model.design, priors, rng))

    def draw_true_values(self, marginal: LatentGaussian, priors: Any, rng: Any) -> Array:
        return draw_rows(marginal, priors, priors.effects, rng)

    def log_prior(self, priors: LevelPriors) -> dict[str, Array]:
        """That of the effects is left out: they stand between the prior and the data."""
        system, hyperprior = self.marginal.system, self.hyperprior
        sds = hyperprior.log_density_of_sds(hyperprior.sds(priors))
        densities = hyperprior.log_density_of_coef(priors.coef, self.model.design.to_coef)
        densities |= auxiliary.log_densities(system.rows.auxiliary, priors.psis)
        for level, at in zip(system.levels, system.columns, strict=True):
            densities[f"{_name(level)}_sd"] = sds[:, at].sum(axis=1)
            if len((lkj := _lkj(level, self.hyperprior)).beta):
                log_det = np.linalg.slogdet(split_covariance(priors.cov[:, at, at])[1])[1]
                densities[f"{_name(level)}_correlation"] = lkj.log_density(log_det)
        for (name, lowest), rho in zip(self._serial().items(), priors.rhos.T, strict=True):
            densities[name] = (hyperprior.lkj - 1) * np.log((rho - lowest) * (1 - rho))
            densities[name] -= (2 * hyperprior.lkj - 1) * np.log(1 - lowest) + betaln(
                hyperprior.lkj, hyperprior.lkj
            )
        return densities | (
            {_own_sd(self.marginal): sds[:, -1]} if system.rows.has_variance else {}
        )

    def true_values(self, theta: xr.DataArray) -> dict[str, xr.DataArray]:
        if self.model.prior.conjugate or not self.model.prior.has_spread:
            return {"theta": theta}
        return {
            "theta": theta,
            "link": theta.copy(data=self.model.likelihood.link(theta.to_numpy())),
        }

    def priors(self, raw: Mapping[str, Array]) -> LevelPriors:
        variances = raw["variances"] if "variances" in raw else self._variances(raw)
        system, count = self.marginal.system, len(variances)
        coef = self.hyperprior.coefficients(raw, count)
        rho = raw["rho"] if "rho" in raw else np.array([raw[name] for name in self._serial()]).T
        psi = auxiliary.psi_of(system.rows.auxiliary, raw, count)
        priors = LevelPriors.of(coef, variances, self.marginal.records, rho, psi)
        if not system.rows.linear:
            parts = (raw[f"{_name(level)}_effect"].reshape(count, -1) for level in system.levels)
            return replace(priors, effects=np.hstack([np.empty((count, 0)), *parts]))
        # Given the rest, the effects are exactly normal.
        rng, latent = (
            np.random.default_rng(zlib.crc32(variances.tobytes())),
            np.empty((system.size, count)),
        )
        for j in range(count):
            given = self.marginal.under(priors.take(slice(j, j + 1)))
            latent[:, j : j + 1] = given.mean + given.noise(1, rng)
        return replace(priors, effects=system.times(system.whiten, latent)[: system.count].T)

    def variables(self, priors: LevelPriors) -> xr.Dataset:
        variables, system = self.parameters(priors), self.marginal.system
        assert priors.effects is not None
        effects = effects_by_level(self.model.design, priors.effects)
        variables.update(auxiliary.as_variables(system.rows.auxiliary, priors.psis))
        if system.rows.has_variance:
            variables[_own_sd(self.marginal)] = "sample", priors.phi**0.5
        for level, columns in zip(system.levels, system.columns, strict=True):
            name, (group, term, other) = _name(level), _dims(level)
            sd, related = split_covariance(priors.cov[:, columns, columns])
            variables = variables.assign_coords({term: level.names, group: level.labels.to_numpy()})
            variables[f"{name}_sd"] = ("sample", term), sd
            variables[f"{name}_effect"] = ("sample", group, term), effects[level.key]
            if len(_lkj(level, self.hyperprior).beta):
                variables[f"{name}_correlation"] = ("sample", term, other), related
                variables = variables.assign_coords({other: level.names})
        each = zip(self._serial(), priors.rhos.T, strict=True)
        return variables.assign({name: ("sample", rho) for name, rho in each})

    def monitored(self, priors: LevelPriors) -> dict[str, Array]:
        watched, system = super().monitored(priors), self.marginal.system
        watched |= auxiliary.watched(system.rows.auxiliary, priors.psis)
        if not self.model.prior.has_spread:
            del watched[self.model.prior.spread_name]
        for level, columns in zip(system.levels, system.columns, strict=True):
            cov, names = priors.cov[:, columns, columns], level.names
            sd = np.sqrt(np.einsum("jcc->cj", cov))
            watched |= {
                f"{level.key}_sd[{name}]": values for name, values in zip(names, sd, strict=True)
            }
            for c, d in (pair for block in level.blocks for pair in combinations(block, 2)):
                name = f"{level.key}_correlation[{names[c]}, {names[d]}]"
                watched[name] = cov[:, c, d] / sd[c] / sd[d]
        names = [f"{system.levels[term].key}_rho" for term in system.markov.serial]
        return watched | dict(zip(names, priors.rhos.T, strict=True))

    def latent(self, raw: Mapping[str, Array]) -> dict[str, Array]:
        watched = super().latent(raw)
        for level in (
            term_placed
            for term_placed in self.model.design.levels
            if f"{_name(term_placed)}_effect" in raw
        ):
            cells = zip(
                product(level.labels, level.names),
                raw[f"{_name(level)}_effect"].reshape(-1, len(level.labels) * len(level.names)).T,
                strict=True,
            )
            watched |= {
                f"{level.key}_effect[{label}, {term}]": values for (label, term), values in cells
            }
        return watched


def _transform(marginal: LatentGaussian, term: int, form: str, style: Style) -> FieldTransform:
    system, guess = marginal.system, None
    level, column, serial = system.levels[term], system.columns[term].start, system.markov.serial
    if form != "centered":
        mode = marginal.peak.mode
        latent = system.times(mode.root, mode.latent[:, None])
        eta = system.offset + tall.applied(system.index, system.values, latent)[:, 0]
        each = (mode.phi * (1 if marginal.records else 1e-6), mode.phi)
        weights = [system.rows.under(mode.psi).information(eta, phi) for phi in each]
        guess = Guess(
            system.whiten[column, column] * latent[system.effects[term], 0],
            float(system.whiten[column, column] * mode.root[column, column]),
            float(mode.precision.rho[serial.index(term)]) if term in serial else 0.0,
            mode.phi**0.5,
            group_sums(level.codes, weights, len(level.labels)),
        )
    name = f"{_name(level)}_effect"
    return FieldTransform(level.term.field, guess, lambda k, v: style.number(f"{name}_{k}", v))


def _name(level: Placed) -> str:
    if not level.is_plain:
        return re.sub(r"\W+", "_", level.key).rstrip("_")
    return re.sub("[/:]", "_", level.key)


def _dims(level: Placed) -> list[str]:
    return [f"{_name(level)}_{end}" for end in ("level", "term", "other_term")]


def _lkj(level: Placed, hyperprior: Hyperprior) -> Lkj:
    return Lkj(level.blocks, hyperprior.lkj)


def _own_sd(marginal: LatentGaussian) -> str:
    """The name of the rows' own sd."""
    return "noise_sd" if marginal.model.likelihood.noise == "sd" else "tau"
