"""Grouping terms that the data cannot fit, and labels that may not mean what the formula says."""

from collections.abc import Callable
from itertools import permutations

import numpy as np

from ebayes.core.model import Model
from ebayes.data.basis import orthonormalizer
from ebayes.data.codes import crossed, first_rows
from ebayes.data.errors import InputError, listing
from ebayes.marginals.conjugate_counts.profile import Derivatives
from ebayes.marginals.latent_gaussian.rows import CountRows, EstimateRows, RowModel
from ebayes.numerics.arrays import Array, Positions
from ebayes.priors.levels import NoSpread


def check_levels(model: Model) -> None:
    rows, used, options = model.rows, model.informative, model.likelihood.options
    if any(options.get(key) is not None for key in ("df", "cov")):
        raise InputError(
            "Grouping terms need raw records, or known and independent errors. "
            "Leave out `df=` and `cov=`."
        )
    if not model.design.levels and isinstance(model.prior, NoSpread):
        raise InputError(
            "With the prior none and no grouping term, there is nothing to shrink. Add a term such "
            "as (1 | group) to `mean=`, or change `prior=`."
        )
    single = model.size is not None and model.support[1] == 1 and model.size.max() <= 1
    if single and not isinstance(model.prior, NoSpread):
        raise rows.error(
            f"Rows of one trial cannot show the spread of a {model.prior.name} prior. Leave out "
            "`prior=`, and group them with a term such as (1 | group) in `mean=`."
        )
    own_spread = options.get("records") or single or not isinstance(model.prior, NoSpread)
    for number, level in enumerate(levels := model.design.levels):
        codes, names = level.codes[used], level.names
        sizes, term = np.bincount(codes), f"The term for {level.key} in `mean=`"
        if (groups := np.count_nonzero(sizes)) < 2:
            raise rows.error(f"{term} has one group with data, and so no spread. Drop the term.")
        if not level.is_plain:  # its ties tell it from other terms, and from the rows
            _check_apart(model, codes, term)
            continue
        if own_spread and sizes.max() == 1:
            raise rows.error(
                f"{term} has one row in each group, so its effects cannot be told from the rows' "
                "own variation. Drop the term, or name a column that several rows share."
            )
        if options.get("records") and groups * len(names) >= len(codes):
            raise rows.error(
                f"{term} has {groups * len(names):,} effects for {len(codes):,} records, which "
                "leaves nothing to show the noise. Drop a slope."
            )
        values = level.values if used.all() else level.values[used]
        orthonormalizer(values, tuple(f"{name} | {level.key}" for name in names), rows, "mean")
        steady = (values == values[first_rows(codes)[codes]]).all(axis=0)
        for name in np.array(names)[steady & ("Intercept" in names)]:
            if name != "Intercept":
                raise rows.error(
                    f"{term} has a slope on {name}, which never varies within a group. Keep it "
                    f"among the covariates only, as in '~ {name} + (1 | {level.key})'."
                )
        if "Intercept" in names:
            _check_apart(model, codes, term)
        for other in levels[:number]:
            alike = len(other.labels) == len(level.labels) and set(names) & set(other.names)
            if alike and np.array_equal(other.codes, level.codes):
                raise rows.error(f"{term} has the same groups as that for {other.key}. Drop one.")


def check_finite_variances(model: Model) -> None:
    """If no group has both outcomes, the likelihood rises for ever with their variance."""
    if model.size is None or model.support[1] != 1:
        return
    used = model.informative
    successes, trials = model.likelihood.y[used], model.size[used]
    for level in model.design.levels:
        if not level.is_plain or "Intercept" not in level.names:
            continue
        events, total = (np.bincount(level.codes[used], part) for part in (successes, trials))
        if total.max() > 1 and np.all((events == 0) | (events == total)):
            raise model.rows.error(
                f"Each group of {level.key} has only successes or only failures, so their variance "
                "has no finite estimate. The outcome belongs to the whole group: give each group "
                "one row, and drop the term."
            )


def _check_apart(model: Model, codes: Positions, term: str) -> None:
    sizes, design = np.bincount(codes), model.design
    if (groups := np.count_nonzero(sizes)) <= design.size:
        sums = np.array([np.bincount(codes, own) for own in design.basis[model.informative].T])
        if (sums**2 / np.maximum(sizes, 1)).sum() > (groups - 1e-6) * len(codes):
            raise model.rows.error(
                f"{term} repeats covariates that already give each group its own mean. "
                "Drop one or the other."
            )


def reuse_notes(model: Model, fitted: Callable[[], Derivatives]) -> tuple[str, ...]:
    """Labels such as 1, 2, 3 in every school, where the residuals cluster by school and label."""
    for inner, outer in permutations((own for own in model.design.levels if own.is_plain), 2):
        if len(inner.labels) > 50 or len(inner.term.factors + outer.term.factors) > 2:
            continue
        cell = crossed([outer.codes, inner.codes])
        count, first = cell.max() + 1, first_rows(cell)
        covered = any(len(level.labels) == count for level in model.design.levels)
        if covered or 2 * count > len(cell):
            continue
        # Numbered afresh, each parent has the first few labels and no gaps.
        parent, place = outer.codes[first], np.argsort(np.argsort(inner.labels.astype(str)))
        each = np.bincount(parent)
        serial = np.bincount(parent, place[inner.codes[first]]) == each * (each - 1) / 2
        _, score, weight, _ = fitted()
        squares = np.bincount(cell, score) ** 2 / np.maximum(np.bincount(cell, weight), 1e-300)
        spare = count - len(outer.labels) - len(inner.labels) + 1
        clustered = squares.sum() > count + 2 * np.sqrt(2 * count) - len(outer.labels) / 2
        if serial.all() and spare > 0 and clustered and len(inner.labels) <= len(outer.labels):
            return (
                f"The labels of {inner.key} come back in each {outer.key}, and are taken as the "
                f"same groups there, but the data differ by both together. If they are numbered "
                f"within {outer.key}, write (1 | {outer.key}/{inner.key}).",
            )
    return ()


def plain_fit(model: Model, rows: RowModel) -> tuple[Array, float]:
    """The coefficients without any effects, and a large variance of η about them."""
    design, used = model.design, rows.used
    if isinstance(rows, EstimateRows):
        weight = used / (rows.noise + np.median(rows.noise[used]) if rows.noise.ndim else 1)
        y, basis = rows.y - design.offset, design.basis
        coef = np.linalg.solve(basis.T * weight @ basis, (weight * y) @ basis)
        squares = np.where(used, (y - basis @ coef) ** 2 + rows.noise / 10, 0)
        if not (scale := float(weight @ squares / weight.sum())) > 1e-26 * np.max(y**2):
            raise model.rows.error("The records do not vary about `mean=`. Check their column.")
        return np.asarray(coef, float), scale
    assert isinstance(rows, CountRows)
    plain, basis = CountRows(rows.counts, used), design.basis
    level = plain.counts.link(np.array((rows.y @ used + 0.5) / (rows.size @ used + plain.binary)))
    coef, height = level * basis[used].mean(axis=0), -1e300
    for _ in range(60):
        here = plain.at(design.offset + basis @ coef, 0)
        step = np.linalg.lstsq(basis.T * here.curvature @ basis, here.score @ basis, rcond=1e-15)[0]
        if (reach := np.abs(basis @ step)[used].max()) < 1e-3:
            return coef, 1.0
        gain, height = here.value.sum() - height, here.value.sum()
        if abs(gain) < 1e-8 and reach > 0.1:  # it runs on, with nothing left to gain
            break
        coef = coef + step / max(1, reach / 3)
    runs = np.abs(design.to_coef @ step) * np.linalg.norm(np.linalg.inv(design.to_coef), axis=0)
    names = [name for name, own in zip(design.names, runs, strict=True) if own > 0.05 * runs.max()]
    raise model.rows.error(
        f"The data are separated by {listing(names)} in `mean=`: on one side there are no events, "
        "or no failures, so the coefficient has no finite estimate. Drop the term, merge that "
        "category with another, or make it a grouping term."
    )
