from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from support import (
    CLOUDS,
    SELF,
    WORLD,
    cloud,
    franke,
    gathered,
    mine,
    transform_of,
    uneven,
    uniform,
)

from hpcms.samplets import SampletBasis

IS_LAST = WORLD.rank == WORLD.size - 1


def largest_moment(transform, points, moments):
    """Of any samplet, with monomials that are scaled to its own support."""
    dim = points.shape[1]
    powers = np.array([p for p in product(range(moments), repeat=dim) if sum(p) < moments])
    largest = 0.0
    for samplet in transform[: -len(powers)]:
        support = points[samplet != 0]
        scaled = (support - support[0]) / np.ptp(support, axis=0).max()
        monomials = (scaled[:, None] ** powers).prod(axis=2)
        largest = max(largest, np.abs(samplet[samplet != 0] @ monomials).max())
    return largest


@pytest.mark.parametrize(
    ("points", "moments"),
    [
        *(pytest.param(cloud(kind, 400)[:400], 3, id=kind) for kind in CLOUDS),
        pytest.param(uniform(400, 1), 9, id="nine moments"),
        pytest.param(uniform(400, 1) + 1.7e9, 9, id="times"),
        pytest.param(30 * uniform(400) + [5e5, 4.2e6], 5, id="map coordinates"),
        pytest.param(uniform(400, 3) * [1, 1, 0], 4, id="flat"),
        pytest.param(uniform(400) * 1e-100, 1, id="tiny"),
    ],
)
def test_the_basis_is_orthonormal_and_its_moments_vanish(points, moments):
    transform = transform_of(SampletBasis(uneven(points), moments), points, uneven)
    assert_allclose(transform @ transform.T, np.eye(len(points)), atol=1e-13)
    assert largest_moment(transform, points, moments) < 1e-13


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_most_samplets_are_local_and_the_last_span_the_polynomials(dim):
    points = uniform(600, dim)
    transform = transform_of(SampletBasis(mine(points), 2), points)
    assert np.median(np.count_nonzero(transform, axis=1)) <= 24
    linear, coarse = np.c_[np.ones(600), points], transform[-(dim + 1) :]
    assert_allclose(coarse.T @ (coarse @ linear), linear, atol=1e-13)


@pytest.mark.parametrize("shape", [(), (3,), (2, 5)])
def test_the_transform_is_that_of_one_rank_and_inverts(share, shape):
    points = uniform(3000)
    values = np.random.default_rng(1).normal(size=(3000, *shape))
    basis = SampletBasis(share(points), moments=3)
    coefficients = basis.forward(share(values))
    assert coefficients.shape == (len(basis.rows), *shape)
    assert_array_equal(gathered(np.array(basis.rows)), np.arange(3000))
    assert abs(len(basis.rows) - 3000 / WORLD.size) < 120
    alone = SampletBasis(points[::-1], 3, SELF).forward(values[::-1])
    assert_allclose(gathered(coefficients), alone, atol=1e-12)
    assert_allclose(gathered(basis.inverse(coefficients)), values, atol=1e-13)


@pytest.mark.parametrize("count", [1, 2, 7, 26])
def test_fewer_points_than_ranks_or_polynomials(count):
    points = uniform(count, 3)
    transform = transform_of(SampletBasis(mine(points), 5), points)
    assert_allclose(transform @ transform.T, np.eye(count), atol=1e-14)


def test_repeated_points_are_allowed():
    points = uniform(5).repeat(40, axis=0)
    transform = transform_of(SampletBasis(mine(points), 2), points)
    assert_allclose(transform @ transform.T, np.eye(200), atol=1e-13)


def test_a_threshold_drops_as_much_as_the_accuracy_allows(share):
    points = uniform(5000)
    signals = np.c_[franke(points), 1e200 * np.abs(points[:, 0] - 0.4), np.zeros(5000)]
    basis = SampletBasis(share(points))
    coefficients = basis.forward(share(signals))
    kept = basis.threshold(coefficients, 1e-3)
    restored = gathered(basis.inverse(kept))
    for column, unit in enumerate([1, 1e200]):
        error = np.linalg.norm((restored - signals)[:, column] / unit)
        assert 0.7e-3 < error / np.linalg.norm(signals[:, column] / unit) <= 1e-3
    assert (np.count_nonzero(gathered(kept), axis=0) <= [400, 400, 0]).all()
    assert_array_equal(basis.threshold(coefficients, 0), coefficients)


def test_bad_input_is_refused_on_all_ranks():
    points = uniform(30, seed=WORLD.rank)
    basis = SampletBasis(points)
    cases = {
        "whole number": lambda: SampletBasis(points, 0 if IS_LAST else 2),
        "must be finite": lambda: SampletBasis(points + (np.nan if IS_LAST else 0)),
        "no points": lambda: SampletBasis([]),
        "29 values for 30 points": lambda: basis.forward(np.ones(30 - IS_LAST)),
        "coefficients for": lambda: basis.inverse(np.ones(len(basis.rows) + IS_LAST)),
        "accuracy": lambda: basis.threshold(np.ones(len(basis.rows)), -1.0 * IS_LAST),
        r"GB .* fewer moments": lambda: SampletBasis(uniform(30, 40), 12),
        r"GB .* repeated points": lambda: SampletBasis(np.zeros(200_000)),
    }
    if WORLD.size > 1:
        cases["different settings"] = lambda: SampletBasis(points, 2 + IS_LAST)
    for message, action in cases.items():
        with pytest.raises(ValueError, match=message):
            action()
