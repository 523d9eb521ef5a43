"""Draws of the effects from their prior, how a draw is laid out, and the predictors it gives."""

import math

import numpy as np

from ebayes.numerics.arrays import Array, matrix_root
from ebayes.priors.levels import LevelPriors
from ebayes.terms.design import Design


def draw_effects(design: Design, priors: LevelPriors, rng: np.random.Generator) -> Array:
    """Before the data; a row for each prior, with each grouping's effects in turn."""
    effects, start, rhos = [np.empty((len(priors), 0))], 0, iter(priors.rhos.T)
    for level in design.levels:
        columns = slice(start, start := start + len(level.names))
        if level.is_plain:
            standard = rng.standard_normal((len(priors), len(level.labels), len(level.names)))
        else:
            rho = next(rhos) if level.term.field.has_rho else np.zeros(len(priors))
            standard = np.empty((len(priors), len(level.labels), 1))
            for value, count in zip(*np.unique(rho, return_counts=True), strict=True):
                standard[rho == value, :, 0] = level.term.field.at(value).draw(count, rng).T
        effects.append(
            (standard @ matrix_root(priors.cov[:, columns, columns]).swapaxes(1, 2)).reshape(
                len(priors), -1
            )
        )
    return np.hstack(effects)


def effects_by_level(design: Design, effects: Array) -> dict[str, Array]:
    """Rows of effects, as draws × groups × terms for each grouping."""
    shapes = {level.key: (len(level.labels), len(level.names)) for level in design.levels}
    parts = np.split(effects, np.cumsum([math.prod(shape) for shape in shapes.values()]), axis=1)
    return {
        k: part.reshape(-1, *shape) for (k, shape), part in zip(shapes.items(), parts, strict=False)
    }


def predictors(design: Design, coef: Array, effects: Array) -> Array:
    eta = design.predictor(coef) + np.zeros(len(design.basis))
    for level, of_level in zip(
        design.levels, effects_by_level(design, effects).values(), strict=True
    ):
        index, weights = level.entries()
        for at, weight in zip(index.T, weights.T, strict=True):
            eta += of_level.reshape(len(of_level), -1)[:, at] * weight
    return eta
