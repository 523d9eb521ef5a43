"""New units under the prior of an earlier fit, which they do not change."""

from dataclasses import replace
from typing import Any

import numpy as np

from ebayes.core.method import Solution
from ebayes.core.model import Earlier, Model
from ebayes.core.reading import add_notes, with_errors_as_columns
from ebayes.core.result import Fit, check_fit
from ebayes.data.errors import InputError, listing
from ebayes.data.rows import Rows
from ebayes.likelihoods.nulls import LEARNT
from ebayes.numerics.arrays import Seed
from ebayes.posteriors.reconciled import Wrapped

_FAR, _UNLIKE = 6.0, 50.0  # a median residual, and a ratio of median errors


class UnderEarlier(Wrapped):
    def state(self) -> dict[str, Any]:
        return {"kind": "under earlier"}  # the model keeps the earlier fit


def under(model: Model, fit: Fit) -> Model:
    """The model's units, with that fit's terms and prior."""
    check_fit(fit, "`prior=`")
    earlier = fit.model.earlier or Earlier(fit.model, fit.internal.posterior, fit.prior, fit.method)
    _check_kind(model, earlier.model, fit)
    made = on_rows(_as_new_rows(model, earlier.model), earlier)
    _check_scale(made, earlier)
    return made


def on_rows(rows: Rows, earlier: Earlier) -> Model:
    model = earlier.model.for_rows(rows)
    model.earlier = earlier
    return model


def posterior_of(model: Model) -> UnderEarlier:
    assert model.earlier is not None
    return UnderEarlier(model.earlier.posterior.for_rows(model.rows))


def solve_under_earlier(model: Model, seed: Seed = None) -> Solution:
    assert model.earlier is not None
    posterior = posterior_of(model)
    parts = (part for part in posterior.plug_in() if part[1].model.informative.any())
    log_marginal = sum(float(marginal.log_marginal(prior)[0]) for _, marginal, prior in parts)
    note = f"The prior is that of an earlier fit, of {len(model.earlier.model):,} rows."
    return Solution(posterior, model.earlier.prior, log_marginal, warnings=(note,))


def _check_kind(model: Model, earlier: Model, fit: Fit) -> None:
    if model.name != earlier.name:
        raise InputError(
            f"`prior=` is a fit of {earlier.name}, and these units are {model.name}. Give them as "
            f"{earlier.name} too, or use a fit of their own kind."
        )
    if earlier.design.levels or model.design.levels or "target" in fit.internal.options:
        raise InputError(
            "`prior=` takes a fit without grouping terms or a target. For new rows under one that "
            "has them, use its predict; or fit the old and the new rows together."
        )
    for name in ("log", "per"):
        if (theirs := getattr(earlier, name)) != getattr(model, name):
            raise InputError(
                f"`prior=` is a fit on another scale: it has `{name}=` {theirs}, and these units "
                f"have {getattr(model, name)}. Give them on the same scale."
            )
    if model.rows.width > 1 and model.rows.category_names() != earlier.rows.category_names():
        raise InputError(
            f"`prior=` is a fit of the categories {listing(earlier.rows.category_names())}. Give "
            "these units the same ones, in that order."
        )
    if model.grouped != earlier.grouped:
        cure = "Give `by=` here too" if earlier.grouped else "Leave out `by=`"
        raise InputError(
            f"`prior=` is a fit {'with' if earlier.grouped else 'without'} groups. {cure}."
        )
    spreads = [k.likelihood.options.get("spread") for k in (model, earlier)]
    if spreads[0] not in (None, spreads[1]):
        raise InputError("`prior=` brings its own spread. Leave out `spread=`.")
    if model.formula not in (earlier.formula, "~ 1"):
        raise InputError("`prior=` brings its own mean. Leave out `mean=`.")


def _as_new_rows(model: Model, earlier: Model) -> Rows:
    rows, kind, options = model.rows, type(earlier.likelihood), earlier.likelihood.options
    known = earlier.rows.columns.get("mean")
    if known is not None and "mean" not in rows.columns and not np.ptp(known):
        rows = rows.with_columns(mean=np.full(len(rows), known[0]))
    if not LEARNT & model.likelihood.options.keys():
        rows = kind.correction.apply(rows, options)
    rows = with_errors_as_columns(kind, options, earlier.formula, rows)
    return replace(rows, kinds=earlier.rows.kinds, earlier=earlier.rows.earlier)


def _check_scale(model: Model, earlier: Earlier) -> None:
    scores = [
        marginal.standardize(marginal.model.likelihood.y[None], prior)[0][
            marginal.model.informative
        ]
        for _, marginal, prior in posterior_of(model).plug_in()
    ]
    if len(z := np.abs(np.concatenate(scores))) >= 10 and np.median(z) > _FAR:
        raise InputError(
            f"`prior=` seems to be on another scale: the median unit lies {np.median(z):,.0f} "
            "sds from it. Give these units in the earlier ones' units, or fit a prior of their own."
        )
    new, old = (np.median(k.se[k.informative]) for k in (model, earlier.model))
    if model.size is None and new > 0 and old > 0 and not 1 / _UNLIKE < new / old < _UNLIKE:
        note = (
            f"These errors are {new / old:.2g} times those of the earlier fit. Check that both are "
            "on the same scale."
        )
        add_notes(model, [note])
