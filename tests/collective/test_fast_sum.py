"""The fast multipole method (FMM) agrees with dense sums."""

import numpy as np
import pytest
from numpy.linalg import norm
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from support import WORLD, cloud, gathered, mine, uneven, uniform

from hpcms import FastSum, Gaussian, Matern, Wendland

IS_LAST = WORLD.rank == WORLD.size - 1


def dense_gradients(x, points, coefficients, scale):
    """Return the gradients of a sum of Matérn-3/2 kernels, by direct summation."""
    slopes = -3 / scale**2 * np.exp(-np.sqrt(3) * cdist(x, points) / scale)
    parts = [(slopes * (x[:, [k]] - points[:, k])) @ coefficients for k in range(x.shape[1])]
    return np.stack(parts, axis=-1)


@pytest.mark.usefixtures("always_multipoles")
@pytest.mark.parametrize(
    ("kind", "accuracy"),
    [
        ("1d", 1e-12),
        ("2d", 1e-4),
        ("2d", 1e-8),
        ("3d", 1e-4),
        ("tracks", 1e-7),
        ("clusters", 1e-7),
        ("line", 1e-5),
        ("sphere", 1e-4),
    ],
)
def test_values_and_gradients_near_the_centres_and_far_from_them(kind, accuracy):
    points = cloud(kind, 2500)
    coefficients = np.random.default_rng(2).normal(size=(2500, 2))
    x = np.r_[points[::3], 3 * uniform(500, points.shape[1]) - 1, points[:1] - 1e9]
    sums = FastSum(Matern(1.5, 0.4), uneven(points), accuracy=accuracy)
    values = gathered(sums.values(uneven(coefficients), mine(x)))
    gradients = gathered(sums.gradients(uneven(coefficients), mine(x)))

    r = np.sqrt(3) * cdist(x, points) / 0.4
    unit = accuracy * np.sqrt(2500)
    errors = values - (1 + r) * np.exp(-r) @ coefficients
    assert 1e-4 * unit < errors.std() < 2 * unit
    assert (gradients - dense_gradients(x, points, coefficients, 0.4)).std() < 20 * unit


@pytest.mark.usefixtures("always_multipoles")
@pytest.mark.parametrize("kind", ["1d", "3d", "clusters", "grid"])
def test_a_constant_kernel_counts_each_centre_once(kind, share):
    points = cloud(kind, 1500)
    sums = FastSum(Gaussian(1e9), share(points), accuracy=1e-2)
    x = np.r_[points, 9 * uniform(60, points.shape[1]) - 4]
    found = sums.values(share(np.arange(len(points))), share(x))
    assert_allclose(gathered(found), np.arange(len(points)).sum(), rtol=1e-12)


@pytest.mark.parametrize(
    ("kernel", "is_expanded"),
    [(Matern(0.7, 0.3), True), (Matern(0.5, 0.005), False), (Wendland(1, 0.9), False)],
    ids=str,
)
def test_the_shell_matrix_has_the_callers_rows(kernel, is_expanded):
    points, coefficients = uniform(2000) + 1e7, uniform(2000, 1)[:, 0] - 0.5
    sums = FastSum(kernel, uneven(points), accuracy=1e-6)
    assert bool(sums._sources._multipoles) == is_expanded
    shell = sums.to_petsc()
    x, y = shell.createVecs()
    x.array[:] = uneven(coefficients)
    shell.mult(x, y)
    errors = gathered(y.array) - kernel(cdist(points, points)) @ coefficients
    assert errors.std() < 2e-6 * norm(coefficients)
    assert_allclose(shell.getDiagonal(y).array, 1)
    for petsc_object in (x, y, shell):
        petsc_object.destroy()


def test_copies_of_other_ranks_centres_grow_like_the_border():
    def copies(count):
        sources = FastSum(Matern(0.5, 1.0), mine(uniform(count)), accuracy=1e-4)._sources
        held = len(sources._multipoles.cubes.points) - len(sources.centres.local)
        return max(WORLD.allgather(held))

    assert copies(4 * 30_000) <= 2.2 * copies(30_000)


def test_bad_input_is_refused_on_all_ranks():
    points = uniform(30)
    sums = FastSum(Gaussian(), points)
    cases = {
        "accuracy": lambda: FastSum(Gaussian(), points, accuracy=0 if IS_LAST else 0.1),
        "29 coefficients for 30 points": lambda: sums.values(np.ones(30 - IS_LAST), points),
        r"shape \(n, 2\)": lambda: sums.gradients(np.ones(30), uniform(4, 2 + IS_LAST)),
    }
    for message, action in cases.items():
        with pytest.raises(ValueError, match=message):
            action()


@pytest.mark.usefixtures("always_multipoles")
def test_a_nan_query_gives_nan_and_leaves_the_others():
    kernel, centres, queries = Matern(0.5, 0.3), uniform(300), uniform(20, seed=1)
    queries[3, 1] = np.nan
    found = FastSum(kernel, mine(centres)).values(np.ones(len(mine(centres))), queries)
    expected = kernel(np.nan_to_num(cdist(queries, centres))).sum(axis=1)
    expected[3] = np.nan
    assert_allclose(found, expected, rtol=1e-6)
