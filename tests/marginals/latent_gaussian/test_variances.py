"""The small algebra of the variances' matrix S, beside LAPACK's and differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ebayes.marginals.latent_gaussian import profile
from ebayes.marginals.latent_gaussian.variances import variances_of
from ebayes.marginals.registry import join
from ebayes.numerics.grams import whitening_of
from tests.marginals.latent_gaussian.tables import model


def random_variances(space, rng):
    root = space.triangle(rng.normal(size=space.count))
    return root @ root.T


@pytest.mark.parametrize(
    "entries",
    [(2, 0, 1), (1, 0, 2), (1, 0, 1), (1, 1, 1), (1, -0.5, 1), (1e-12, 1e-7, 1), (3, 1, 2)],
)
def test_the_axes_of_two_terms_are_their_eigenvectors(entries):
    space = variances_of(2, ((0, 2),))
    variances = space.symmetric(np.array(entries, float))
    vectors, roots = space.axes(variances)
    assert_allclose(roots**2, np.linalg.eigvalsh(variances)[::-1], atol=1e-15)
    assert_allclose(vectors.T @ vectors, np.eye(2), atol=1e-15)
    assert_allclose(vectors * roots**2 @ vectors.T, variances, atol=1e-15)


def test_the_jacobian_of_a_step_in_the_roots():
    space = variances_of(6, ((5, 6), (0, 3), (3, 5)))
    vectors, roots = space.axes(random_variances(space, np.random.default_rng(0)))

    def at(step):
        root = vectors * roots + vectors @ space.triangle(step)
        return space.coordinates(root @ root.T)

    differences = [(at(step) - at(-step)) / 2 for step in np.eye(space.count)]  # S is quadratic
    assert_allclose(space.jacobian(vectors, vectors * roots).T, differences, atol=1e-12)


@pytest.mark.parametrize("goal", [-0.9, 0.0, 0.6])
def test_a_profile_starts_at_its_correlation_with_the_variances_as_they_were(goal):
    system = join(model("records")).system
    quantity = profile.correlation(system, 0, 1)
    before = 0.3 * system.space.directions.sum(axis=0) + np.eye(system.width + 1)
    after = quantity.moved(before, goal)
    assert quantity.measure(after, np.empty(0)).value == pytest.approx(goal, abs=1e-12)
    assert_allclose(*((system.whiten @ s @ system.whiten.T).diagonal() for s in (before, after)))


def test_columns_are_whitened_from_their_products_unless_that_would_cost_digits():
    days = np.column_stack([np.ones(10), np.arange(10)])
    white = days @ whitening_of(days.T @ days)
    assert_allclose(white.T @ white, np.eye(2), atol=1e-14)
    years = days + np.array([0, 2000])
    assert whitening_of(years.T @ years) is None
    assert whitening_of(np.ones((2, 2))) is None
