"""Compressed matrices against dense ones."""

import numpy as np
import pytest
from numpy.linalg import norm
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import csr_matrix
from scipy.spatial.distance import cdist
from support import SELF, WORLD, cloud, gathered, mine, transform_of, uneven, uniform

from hpcms import FitWarning, Gaussian, Matern, Wendland
from hpcms._native import compression, samplets
from hpcms.samplets import Compression, SampletBasis, SampletMatrix

IS_LAST = WORLD.rank == WORLD.size - 1
KERNEL = Matern(0.5, 0.3)


def stored(matrix):
    """In samplet coordinates."""
    whole = matrix.to_petsc(assembled=True)
    shape = (len(matrix.row_basis.rows), matrix.shape[1])
    rows = csr_matrix(whole.getValuesCSR()[::-1], shape).toarray()
    whole.destroy()
    return np.concatenate(matrix.comm.allgather(rows))


def exact(matrix, points, others=None, share=mine):
    """T K Tᵀ."""
    others = points if others is None else others
    left = transform_of(matrix.row_basis, points, share)
    right = transform_of(matrix.column_basis, others, share)
    return left @ matrix.kernel(cdist(points, others), points.shape[1]) @ right.T


def true_error(matrix, *arguments, **options):
    expected = exact(matrix, *arguments, **options)
    return norm(stored(matrix) - expected) / norm(expected)


def is_admissible(transform, points, ratio):
    """From the supports' boxes, for each pair of samplets."""
    lower, upper = (
        np.array([bound(points[row != 0], axis=0) for row in transform])
        for bound in (np.min, np.max)
    )
    gaps = norm(np.maximum(0, np.maximum(lower[:, None] - upper, lower - upper[:, None])), axis=2)
    diameters = norm(upper - lower, axis=1)
    return gaps > ratio * np.maximum(diameters[:, None], diameters)


@pytest.mark.parametrize(("dim", "ratio"), [(1, 2.0), (2, 1.0), (3, 0.7)])
def test_just_the_admissible_entries_are_left_out(dim, ratio):
    points = uniform(600, dim)
    settings = Compression(2, ratio, degree=(14, 12, 8)[dim - 1], threshold=0)
    with SampletMatrix(KERNEL, uneven(points), compression=settings) as matrix:
        found, expected = stored(matrix), exact(matrix, points, share=uneven)
        is_far = is_admissible(transform_of(matrix.row_basis, points, uneven), points, ratio)
    assert is_far.mean() > 0.05
    assert_array_equal(found == 0, is_far)
    assert_array_equal(found, found.T)
    assert norm((found - expected)[~is_far]) < 0.02 * norm(expected[is_far])
    assert matrix.entries == np.count_nonzero(np.triu(~is_far))


@pytest.mark.parametrize(("dim", "count", "ratios"), [(1, 500, (2, 4)), (2, 900, (0.75, 1.5))])
def test_the_error_falls_with_the_distance_and_the_moments(dim, count, ratios):
    """Avesani, Kempf, Multerer and Wendland's Theorem 5.2: an order in ρ of 2(q + 1) at least.

    Samplets count from their middles, which adds about one diameter to ρ.
    """
    points, errors = uniform(count, dim), np.empty((3, 2))
    for q in range(3):
        basis = SampletBasis(mine(points), q + 1)
        for column, ratio in enumerate(ratios):
            settings = Compression(q + 1, ratio, degree=12, threshold=0)
            with SampletMatrix(Matern(0.3, 1.0), basis, compression=settings) as matrix:
                if not column:
                    expected = exact(matrix, points)
                errors[q, column] = norm(stored(matrix) - expected) / norm(expected)
    orders = np.log(errors[:, 0] / errors[:, 1]) / np.log((ratios[1] + 1) / (ratios[0] + 1))
    assert (errors[1:] < errors[:-1] / 5).all()
    assert (orders >= [2, 4, 6]).all()
    assert_allclose(orders / orders[0], [1, 2, 3], rtol=0.05)


@pytest.mark.parametrize(
    ("kind", "kernel", "accuracy"),
    [
        ("1d", Matern(1.5, 0.05), 1e-11),
        ("2d", KERNEL, 1e-5),
        ("3d", Matern(0.8, 0.5), 1e-3),
        ("5d", Gaussian(1.0), 1e-2),
        ("tracks", Gaussian(0.05), 1e-7),
        ("clusters", Matern(2.5, 0.01), 1e-8),
        ("line", KERNEL, 1e-6),
        ("sphere", Matern(1.5, 0.1), 1e-4),
        ("grid", Wendland(0, 0.45), 1e-5),
    ],
    ids=str,
)
def test_one_accuracy_is_met_and_its_estimate_is_honest(kind, kernel, accuracy):
    points = cloud(kind, 700)
    with SampletMatrix(kernel, uneven(points), compression=accuracy) as matrix:
        error = true_error(matrix, points, share=uneven)
        assert 0.1 * accuracy < error < 1.2 * accuracy
        assert matrix.error == pytest.approx(error, rel=0.3)
        assert matrix.entries < 0.95 * len(points) ** 2 / 2


@pytest.mark.parametrize(
    ("points", "others"),
    [
        pytest.param(uniform(700, 1), uniform(90, 1, seed=1), id="1d"),
        pytest.param(uniform(300), 1.5 * uniform(800, seed=1), id="2d"),
        pytest.param(uniform(600, 3), uniform(500, 3, seed=1), id="3d"),
        pytest.param(uniform(600), uniform(600), id="equal"),
        pytest.param(uniform(600), uniform(600)[::7], id="nested"),
        pytest.param(uniform(400) / 20, uniform(400, seed=1) / 20 + 1, id="apart"),
        pytest.param(uniform(500), uniform(1, seed=1), id="one column"),
        pytest.param(uniform(500) + 3e8, uniform(400, seed=1) + 3e8, id="far off"),
    ],
)
def test_rectangular_matrices(points, others):
    vectors = uniform(len(others), 2) - 0.5
    with SampletMatrix(KERNEL, uneven(points), uneven(others), compression=1e-6) as matrix:
        assert matrix.shape == (len(points), len(others))
        assert true_error(matrix, points, others, share=uneven) < 1.3e-6
        found = gathered(matrix @ uneven(vectors))
    dense = np.exp(-cdist(points, others) / 0.3)
    assert norm(found - dense @ vectors) < 1e-6 * norm(dense) * norm(vectors)


@pytest.fixture(params=[16, 32, 64])
def vectors(request):
    """Run the loops for vectors of so many bytes, if the processor has them."""
    for module in (compression, samplets):
        module.allow_vectors(request.param)
    yield
    for module in (compression, samplets):
        module.allow_vectors(64)


@pytest.mark.usefixtures("vectors")
@pytest.mark.parametrize(
    ("moments", "threshold", "others"),
    [(3, 1e-5, None), (6, 1e-12, None), (4, 1e-9, uniform(150, seed=1))],
    ids=["single", "two strips", "rectangular"],
)
def test_every_width_of_vectors_and_of_values(moments, threshold, others):
    """At 1e-12 the entries span more than 32 bits, so all three types of value occur."""
    points, settings = uniform(400), Compression(moments, 2.5, 2 * moments + 2, threshold)
    given = uneven(points), None if others is None else uneven(others)
    with SampletMatrix(KERNEL, *given, compression=settings) as matrix:
        dense, halves = stored(matrix), matrix._halves
        assert true_error(matrix, points, others, share=uneven) < 1.1 * max(threshold, 1e-9)
        x = uniform(dense.shape[1], 11, seed=2) - 0.5
        for count in (1, 2, 3, 11):
            found = halves.product(x[matrix.column_basis.rows, :count])
            assert_allclose(gathered(found), dense @ x[:, :count], atol=1e-12)
        if others is None:
            rows = halves.rows()
            half = gathered(rows.toarray())
            assert rows.has_canonical_format
            assert WORLD.allreduce(rows.nnz) == matrix.entries
            assert_array_equal(half + half.T, dense)
            assert halves.nbytes < 8 * matrix.entries


@pytest.mark.parametrize(
    ("points", "kernel"),
    [
        pytest.param(uniform(500), KERNEL, id="plain"),
        pytest.param(cloud("clusters", 500), Matern(0.5, 1e-5), id="wide leaves"),
        pytest.param(1e-30 * uniform(500) + 1e-25, Matern(2.5, 1e-31), id="tiny"),
        pytest.param(1e30 * uniform(500, 3), Matern(1.5, 1e30), id="huge"),
        pytest.param(uniform(100).repeat([60] + [2] * 99, axis=0), Gaussian(0.2), id="repeated"),
    ],
)
def test_single_precision_errs_far_below_its_least_threshold(points, kernel, monkeypatch):
    basis, found = SampletBasis(uneven(points), 3), []
    x = uniform(len(points), 8, seed=1) - 0.5
    for least in (0, 1):
        monkeypatch.setattr("hpcms.samplets.assembly._SINGLE_THRESHOLD", least)
        with SampletMatrix(kernel, basis, compression=Compression(3, 1.0, 9, 1e-8)) as matrix:
            found.append(gathered(matrix @ uneven(x)))
    assert 0 < norm(found[0] - found[1]) < 5e-7 * norm(found[1])


def test_a_point_that_is_repeated_often_keeps_double_precision():
    """The rounding errors of equal terms add up."""
    points, settings = uniform(50).repeat([500] + [1] * 49, axis=0), Compression(2, 99, None, 3e-6)
    with SampletMatrix(KERNEL, uneven(points), compression=settings) as matrix:
        assert true_error(matrix, points, share=uneven) <= 3e-6


@pytest.mark.parametrize("seed", range(6))
def test_the_accuracy_is_met_on_a_seeded_family(seed):
    random = np.random.default_rng(seed)
    dim, accuracy, scale = 1 + seed % 3, 10 ** -random.uniform(2, 8), 10 ** -random.uniform(0, 1.5)
    points = random.random((500, dim)) ** random.uniform(1, 3)
    kernel = random.choice([Matern(0.5, scale), Matern(1.2, scale), Gaussian(scale)])
    with SampletMatrix(kernel, uneven(points), compression=accuracy) as matrix:
        assert true_error(matrix, points, share=uneven) < 1.2 * accuracy


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_rank_without_points_between_two_that_have_some(dim):
    """Just over a leaf's points make two cells, which on three ranks go to the outer ones."""
    for count in (25, 30, 36):
        points = uniform(count, dim, seed=count)
        with SampletMatrix(KERNEL, mine(points), compression=1e-3) as matrix:
            assert true_error(matrix, points) <= 1e-3


def test_clouds_beyond_the_kernels_reach_give_zero():
    with SampletMatrix(Wendland(1, 0.5), mine(uniform(90)), mine(uniform(70) + 2)) as matrix:
        assert (matrix.entries, matrix.error) == (0, 0)
        assert not gathered(matrix @ mine(np.ones(70))).any()


@pytest.mark.parametrize("guess", [None, 0.01])
def test_the_threshold_drops_the_smallest_entries_up_to_its_norm(guess, monkeypatch):
    if guess:
        monkeypatch.setattr("hpcms.samplets.assembly._MARGINAL_ENTRIES", [guess] * 3)
    points = uniform(700)
    with SampletMatrix(KERNEL, mine(points), compression=Compression(3, 99, None, 1e-4)) as matrix:
        found, expected = stored(matrix), exact(matrix, points)
    assert 0.8e-4 < norm(found - expected) / norm(expected) <= 1e-4
    is_kept = found != 0
    least = np.abs(found[is_kept > np.eye(700)]).min()
    assert_allclose(found[is_kept], expected[is_kept], rtol=2e-6, atol=least / 16)  # rounding
    assert np.abs(expected[~is_kept]).max() <= least


def test_the_matrix_is_that_of_one_rank_and_evenly_shared(share):
    points, x = uniform(3000), uniform(3000, 1, seed=1) - 0.5
    settings = Compression(3, 1.0, 5, 1e-5)
    with (
        SampletMatrix(KERNEL, share(points), compression=settings) as matrix,
        SampletMatrix(KERNEL, points, compression=settings, comm=SELF) as alone,
    ):
        assert matrix.entries == pytest.approx(alone.entries, rel=1e-3)
        assert norm(gathered(matrix @ share(x)) - alone @ x) < 1e-6 * norm(alone @ x)
        own = matrix._halves.rows().nnz
        assert max(WORLD.allgather(own)) < 1.2 * matrix.entries / WORLD.size


@pytest.mark.parametrize("others", [None, uniform(70, seed=1)], ids=["square", "rectangular"])
def test_the_petsc_matrix_that_shares_the_memory(others):
    points = uniform(200)
    with SampletMatrix(KERNEL, uneven(points), None if others is None else mine(others)) as matrix:
        dense, shell = stored(matrix), matrix.to_petsc()
        x, y = shell.createVecs()
        x.array[:] = np.cos(matrix.column_basis.rows)
        shell.mult(x, y)
        assert_allclose(gathered(y.array), dense @ gathered(x.array), atol=1e-12)
        shell.multTranspose(y, x)
        assert_allclose(gathered(x.array), gathered(y.array) @ dense, atol=1e-10)
        if others is None:
            assert_allclose(gathered(shell.getDiagonal(y).array), dense.diagonal())
        for petsc_object in (x, y, shell):
            petsc_object.destroy()
    with pytest.raises(ValueError, match="destroyed"):
        matrix.to_petsc(assembled=True)


def test_settings_that_miss_the_accuracy_are_tightened_or_warned_of(monkeypatch):
    points, name = uniform(300), "hpcms.samplets.matrix.compression_for"
    monkeypatch.setattr(name, lambda aim, _: Compression(2, 9, None, 20 * aim))
    with SampletMatrix(KERNEL, mine(points), compression=1e-4) as matrix:
        assert true_error(matrix, points) < 1e-4
    monkeypatch.setattr(name, lambda *_: Compression(2, 9, None, 0.01))
    with pytest.warns(FitWarning, match=r"about 0\.0\d+, not 0\.0001"):
        SampletMatrix(KERNEL, mine(points), compression=1e-4).destroy()


def test_bad_input_is_refused_on_all_ranks(monkeypatch):
    points = mine(uniform(300))
    cases = {
        "kernel must be": lambda: SampletMatrix("exp" if IS_LAST else KERNEL, points),
        "compression": lambda: SampletMatrix(KERNEL, points, compression=0),
        "2 and 3 coordinates": lambda: SampletMatrix(KERNEL, points, uniform(9, 3)),
        "has 2 moments": lambda: SampletMatrix(
            KERNEL, SampletBasis(points, 2), compression=Compression()
        ),
        "degree must be": lambda: Compression(moments=4, degree=3),
        "admissibility": lambda: Compression(admissibility=0),
        r"12 dimensions.* GB": lambda: SampletMatrix(KERNEL, uniform(9, 12), compression=1e-8),
    }
    for message, action in cases.items():
        with pytest.raises(ValueError, match=message):
            action()
    memory = 1e5 if IS_LAST else 1e9
    monkeypatch.setattr("hpcms.samplets.assembly.memory_per_rank", lambda _: memory)
    with pytest.raises(ValueError, match="outgrows the memory"):
        SampletMatrix(KERNEL, points)
