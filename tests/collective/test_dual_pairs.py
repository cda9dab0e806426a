"""Dual samplets, selected inversion and a fit's uncertainty, against dense linear algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist
from support import WORLD, cloud, dense_of, gathered, mine, transform_of, uneven, uniform, wave

import hpcms
from hpcms import ConvergenceError, Gaussian, KernelInterpolator, Matern, Wendland
from hpcms.bases import DualPairs

KERNEL = Matern(0.5, 0.3)


@pytest.fixture(autouse=True)
def many_fronts(monkeypatch):
    """A test's points would fit in one front of one panel."""
    monkeypatch.setattr("hpcms.linalg.multifrontal.separators._LEAF_POINTS", 40)
    monkeypatch.setattr("hpcms.linalg.multifrontal.panels._PANEL_HEIGHT", 24)


def matrix_of(points, kernel=KERNEL, smoothing=0.0):
    return kernel(cdist(points, points), points.shape[1]) + smoothing * np.eye(len(points))


@pytest.mark.parametrize(("kind", "count"), [("1d", 400), ("2d", 500), ("tracks", 300), ("3d", 9)])
def test_the_selected_inverse_of_the_compressed_matrix(kind, count):
    points = cloud(kind, count)
    with DualPairs(KERNEL, uneven(points), smoothing=0.01, compression=1e-4) as pairs:
        compressed = dense_of(pairs.matrix.to_petsc(assembled=True))
        selected, diagonal = dense_of(pairs.selected_inverse()), gathered(pairs.inverse_diagonal())
        transform = transform_of(pairs.basis, points, uneven)
        assert np.count_nonzero(np.tril(compressed)) <= pairs.factor_entries
        assert pairs.factor_entries < 0.45 * count**2 or count < 10
    inverse = np.linalg.inv(compressed + 0.01 * np.eye(count))
    assert_array_equal(selected != 0, compressed != 0)
    assert_allclose(selected, inverse * (compressed != 0), atol=1e-9)
    assert_allclose(diagonal, np.diag(transform.T @ inverse @ transform), rtol=1e-10)


def test_embedded_samplets_and_their_duals(share):
    points, x, units = uniform(200), uniform(30, seed=1), np.eye(200)
    with DualPairs(KERNEL, share(points)) as pairs:
        transform, rows = transform_of(pairs.basis, points, share), pairs.basis.rows
        embedded = gathered(pairs.embedded(units[rows], mine(x)))
        duals = gathered(pairs.dual(units[rows], mine(np.r_[x, points])))
    kernels, inverse = KERNEL(cdist(x, points)), np.linalg.inv(matrix_of(points))
    assert_allclose(embedded, kernels @ transform.T, atol=1e-10)
    assert_allclose(duals[:30], kernels @ inverse @ transform.T, atol=1e-4)
    # The inner product with an embedded samplet is that samplet, applied to the values.
    assert_allclose(transform @ duals[30:], units, atol=1e-4)


@pytest.mark.parametrize(
    ("kernel", "smoothing"), [(KERNEL, 0.0), (Matern(1.5, 0.3), 1e-3)], ids=str
)
def test_square_roots(kernel, smoothing):
    points, values = uniform(200), np.c_[uniform(200, 1, seed=1), np.zeros(200)]
    spectrum, vectors = np.linalg.eigh(matrix_of(points, kernel, smoothing))
    with DualPairs(kernel, uneven(points), smoothing=smoothing, compression=1e-11) as pairs:
        for power, apply in [(0.5, pairs.root), (-0.5, pairs.inverse_root), (-1, pairs.solve)]:
            expected = vectors * spectrum**power @ vectors.T @ values
            found = gathered(apply(uneven(values)))
            assert_allclose(found, expected, atol=1e-6 * abs(expected).max())


@pytest.mark.parametrize(
    ("kernel", "dim", "smoothing", "long_row", "accuracy"),
    [
        (KERNEL, 2, 0.0, 0, 2e-4),
        (Matern(1.5, 0.3), 1, 1e-3, 0, 2e-4),
        (Wendland(1, 0.2), 2, 0.0, 0, 1e-6),
        (Gaussian(0.7), 4, 0.01, 10**4, 1e-6),
    ],
    ids=str,
)
def test_residuals_and_deviation(kernel, dim, smoothing, long_row, accuracy, monkeypatch):
    monkeypatch.setattr("hpcms.bases.inverse._LONG_ROW", long_row)
    monkeypatch.setattr("hpcms.methods.kernel.uncertainty._MOST_PER_SOLVE", 16)
    points, x = uniform(300, dim), 1.4 * uniform(50, dim, seed=1) - 0.2
    values = np.c_[wave(points), 100 * wave(3 * points)]
    model = KernelInterpolator(kernel, smoothing=smoothing, trend=None)
    model.fit(uneven(points), uneven(values))
    matrix, kernels = matrix_of(points, kernel, smoothing), kernel(cdist(points, x), dim)

    def left_out(i):
        rest = np.arange(300) != i
        return values[i] - matrix[i, rest] @ np.linalg.solve(matrix[rest][:, rest], values[rest])

    expected = np.array([left_out(i) for i in range(0, 300, 20)])
    found = gathered(model.leave_one_out(mine(points[::20])))
    assert_allclose(found, expected, rtol=accuracy)
    variance = (values * np.linalg.solve(matrix, values)).mean(axis=0)
    expected = np.outer(1 - (kernels * np.linalg.solve(matrix, kernels)).sum(axis=0), variance)
    assert_allclose(
        gathered(model.standard_deviation(uneven(x))), expected**0.5, rtol=10 * accuracy
    )


def test_nearest_neighbours_bound_both_from_above(folder, share):
    points, x = uniform(400), uniform(50, seed=1)
    # The bound is one of simple kriging: a trend's share of the deviation is only approximated.
    fitted = KernelInterpolator(KERNEL, trend=None).fit(share(points), share(wave(points)))
    fitted.save(folder / "m.h5")
    model = hpcms.load(folder / "m.h5")
    for measure, where in [(model.leave_one_out, points), (model.standard_deviation, x)]:
        exact = gathered(measure(share(where)))
        near, wide = (gathered(measure(share(where), neighbours=k)) / exact for k in (8, 40))
        assert 1 - 1e-9 < wide.min() <= wide.max() < 1.01 < near.max()
    assert gathered(model.standard_deviation(share(points), neighbours=8)).max() < 1e-6


def test_bad_input_is_refused_on_all_ranks(monkeypatch):
    points, is_last = mine(uniform(200)), WORLD.rank == WORLD.size - 1
    model = KernelInterpolator(KERNEL).fit(points, wave(points))
    with pytest.raises(ValueError, match="1 of the points are not sites"):
        model.leave_one_out(points[:1] + 1e-9 * is_last)
    with pytest.raises(ValueError, match="neighbours"):
        model.standard_deviation(points, neighbours=1 - is_last)
    with (
        DualPairs(Gaussian(0.5), points) as pairs,
        pytest.raises(ConvergenceError, match=r"not positive definite.*some smoothing"),
    ):
        pairs.inverse_diagonal()
    monkeypatch.setattr("hpcms.parallel.memory._SURELY_FITS", 0)
    monkeypatch.setattr("hpcms.parallel.memory.memory_per_rank", lambda comm: 3e7)
    monkeypatch.setattr("hpcms.linalg.multifrontal.factor._INVERSES_AT_ONCE", 1e6)
    with pytest.raises(ValueError, match=r"Cholesky factor .* nearest neighbours"):
        model.leave_one_out(points)
