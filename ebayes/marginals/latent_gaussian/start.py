"""Where a search begins for rows that are not normal: the fit without any effects."""

from typing import Any

import numpy as np

from ebayes.core.auxiliary import first_guess
from ebayes.core.model import Model
from ebayes.data.errors import InputError, listing
from ebayes.numerics.arrays import Array


def without_effects(rows: Any, model: Model) -> tuple[Array, float]:
    """By Newton's method, for `DensityRows`. With the coefficients comes a large variance of η."""
    design, used, stride = model.design, rows.used, rows.stride
    rows, basis = rows.under(first_guess(rows.auxiliary, rows.y, used)), design.basis
    phi, coef = rows.unit * stride**2, _constant(rows, model)
    here = rows.at(eta := design.offset + basis @ coef, phi)
    for _ in range(60):
        information = basis.T * np.abs(here.curvature) @ basis
        step = np.linalg.lstsq(information, here.score @ basis, rcond=1e-15)[0]
        if (reach := np.abs(basis @ step)[used].max() / stride) < 1e-3:
            return coef, _scale(rows, model, eta)
        for length in 0.5 ** np.arange(20) / max(1, reach / 3):
            with np.errstate(all="ignore"):
                there = rows.at(eta + length * (basis @ step), phi)
            if (gain := there.value.sum() - here.value.sum()) > -1e-8:
                break
        else:
            break
        coef, eta, here = coef + length * step, eta + length * (basis @ step), there
        if gain < 1e-8 and reach > 0.1:  # it runs on, with nothing left to gain
            break
    if reach < 0.1 or (not rows.likelihood.is_discrete and not rows.likelihood.is_concave):
        return coef, _scale(rows, model, eta)
    raise _no_estimate(model, step)


def _constant(rows: Any, model: Model) -> Array:
    """The coefficients that come nearest to one typical η for all rows."""
    likelihood, design, used = rows.likelihood, model.design, rows.used
    if likelihood.is_latent:
        typical = np.mean(likelihood.on_link_scale()[0][used])
    else:
        if likelihood.size is not None:  # half an event keeps it off the ends of the support
            mean = (rows.y @ used + 0.5) / (rows.size @ used + (likelihood.support[1] == 1))
        elif likelihood.support[0] == -np.inf and not likelihood.response.is_changed:
            mean = np.median(rows.y[used])  # which no wild record moves
        else:
            mean = (rows.y @ used + 0.5 * likelihood.is_discrete) / used.sum()
        with np.errstate(invalid="ignore", divide="ignore"):
            typical = likelihood.response.link(np.array(mean))
    if not np.isfinite(typical):
        raise model.rows.error(
            "Under this `link=` the outcome's mean must be above zero. Check it."
        )
    offset = design.offset[used] if design.offset.ndim else 0
    return np.asarray((typical - offset + np.zeros(used.sum())) @ design.basis[used] / used.sum())


def _scale(rows: Any, model: Model, eta: Array) -> float:
    """For records it is Pearson's estimate of φ, as a variance on the scale of the link."""
    likelihood, size = rows.likelihood, rows.size_at(rows.unit)
    if not rows.has_noise or likelihood.is_discrete:
        # Under some links an effect can take a row off its support, so the effects start small.
        return float(rows.stride**2 * (0.02 if likelihood.response.is_bounded else 1))
    response, used = (
        likelihood.response,
        rows.used & ~((rows.y == 0) & likelihood.response.has_zeros),
    )
    plain = response.without_zeros(rows.values)
    mean, variance = response.inverse_link(eta), response.variance(size, eta, plain)
    squares = ((rows.y - mean) ** 2 / variance)[used]
    if not squares.mean() > 1e-20 * rows.stride**2:
        raise model.rows.error("The records do not vary about `mean=`. Check their column.")
    return float(min(squares.mean(), 20 * np.median(squares) or np.inf))


def off_the_support(model: Model) -> InputError:
    return model.rows.error(
        f"Under the link {model.likelihood.response.link_name}, the fit takes some rows to the end "
        "of their range. Leave out `link=`, or simplify `mean=`."
    )


def _no_estimate(model: Model, step: Array) -> InputError:
    design, response = model.design, model.likelihood.response
    if response.is_bounded:
        return off_the_support(model)
    runs = np.abs(design.to_coef @ step) * np.linalg.norm(np.linalg.inv(design.to_coef), axis=0)
    names = [name for name, run in zip(design.names, runs, strict=True) if run > 0.05 * runs.max()]
    lacking = (
        "only the lowest or the highest values" if response.is_bent else "no events, or no failures"
    )
    return model.rows.error(
        f"The data are separated by {listing(names)} in `mean=`: on one side there are {lacking}, "
        "so the coefficient has no finite estimate. Drop the term, merge that category with "
        "another, or make it a grouping term."
    )
