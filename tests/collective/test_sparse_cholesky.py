"""The multifrontal factorisation and the solver "cholesky" on samplets, against dense solves."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.sparse import csr_matrix
from scipy.spatial.distance import cdist
from support import SELF, WORLD, cloud, gathered, mine, uneven, uniform, wave

from hpcms import ConvergenceError, KernelInterpolator, Matern
from hpcms.geometry import ClusterTree
from hpcms.linalg.multifrontal import ClusteredMatrix, SparseCholesky
from hpcms.linalg.multifrontal.separators import Bisection


@pytest.fixture(autouse=True)
def as_if_large(monkeypatch):
    monkeypatch.setattr("hpcms.linalg.multifrontal.separators._LEAF_POINTS", 30)
    monkeypatch.setattr("hpcms.linalg.multifrontal.panels._PANEL_HEIGHT", 16)
    monkeypatch.setattr("hpcms.linalg.multifrontal.factor._LEAST_SINGLE_ENTRIES", 0)


def random_system(comm, points, radius, seed):
    """A definite matrix that joins near points and a few far ones, each pair in a random row."""
    tree, _ = ClusterTree.sort(comm, uneven(points) if comm.size > 1 else points)
    points = np.concatenate(comm.allgather(tree.points))
    random, count = np.random.default_rng(seed), len(points)
    is_entry = (cdist(points, points) < radius) | (random.random((count, count)) < 0.02 / count)
    upper = np.triu(is_entry * random.normal(size=(count, count)), 1)
    is_turned = random.random((count, count)) < 0.5
    half = upper * ~is_turned + (upper * is_turned).T
    half += np.diag(np.abs(upper + upper.T).sum(axis=1) + 0.1) / 2
    spans = np.arange(len(tree.local))[:, None] + [0, 1]
    return ClusteredMatrix(tree, csr_matrix(half[tree.numbers]), spans), half + half.T


@pytest.mark.parametrize(("is_single", "accuracy"), [(False, 1e-12), (True, 1e-5)])
@pytest.mark.parametrize(
    ("kind", "count"), [("1d", 300), ("2d", 400), ("3d", 300), ("tracks", 300), ("2d", 2)]
)
def test_solutions_of_random_systems(kind, count, is_single, accuracy):
    matrix, dense = random_system(WORLD, cloud(kind, count), 0.1, seed=count)
    scales = np.array([1, 1e-60, 1e60, 0])  # beyond the range of single precision
    rhs = uniform(count, 4, seed=1)
    factor = SparseCholesky(matrix, 0.5, "", is_single)
    found = gathered(factor.solve(rhs[matrix.tree.numbers] * scales))
    factor.destroy()
    assert factor.dtype == (np.float32 if is_single else np.float64)
    expected = np.linalg.solve(dense + 0.5 * np.eye(count), rhs[:, :3])
    assert_allclose(found[:, :3] / scales[:3], expected, atol=accuracy * abs(expected).max())
    assert not found[:, 3].any()


@pytest.mark.parametrize("is_single", [False, True])
def test_an_indefinite_matrix_fails_on_all_ranks(is_single):
    matrix, _ = random_system(WORLD, uniform(300), 0.1, seed=0)
    if matrix.tree.first == 0 and len(matrix.tree.local):
        matrix.half[0, 0] = -1
    with pytest.raises(ConvergenceError, match="not positive definite"):
        SparseCholesky(matrix, 0.0, "", is_single)


def test_a_separator_is_as_wide_as_the_entries_reach():
    """Taking every column that a row touches across the cut would make it twice as wide."""
    points = np.arange(1024.0)[:, None]
    tree, _ = ClusterTree.sort(SELF, points)
    upper = np.triu(cdist(points, points) <= 10)
    is_turned = np.random.default_rng(0).random(upper.shape) < 0.5
    half = csr_matrix(1.0 * ((upper & ~is_turned) | (upper & is_turned).T))
    bisection = Bisection.of(tree)
    nodes = bisection.separate(SELF, half, np.arange(1024)[:, None] + [0, 1])
    sizes = np.bincount(nodes)[bisection.children[:, 0] >= 0]
    assert len(sizes) > 20
    assert sizes.min() == sizes.max() == 10


def fitted_level(points, kernel, smoothing=0.0, **settings):
    """Check a fit of three columns against the dense solve, and return its level's report."""
    dim, values = points.shape[1], np.column_stack([wave(k * points) for k in (1, 2, 3)])
    model = KernelInterpolator(
        kernel, smoothing=smoothing, trend=None, solver="cholesky", operator="samplet", **settings
    )
    model.fit(uneven(points), uneven(values))
    queries = (points[:40] + points[40:80]) / 2
    matrix = kernel(cdist(points, points), dim) + smoothing * np.eye(len(points))
    expected = kernel(cdist(queries, points), dim) @ np.linalg.solve(matrix, values)
    assert_allclose(gathered(model.predict(mine(queries))), expected, atol=2e-6)
    return model.report_["levels"][0]


@pytest.mark.parametrize(("dim", "smoothing"), [(1, 1e-3), (2, 0.0), (3, 0.0)])
def test_refinement_restores_what_single_precision_loses(dim, smoothing):
    level = fitted_level(uniform(400, dim, seed=dim), Matern(0.5, 0.3), smoothing)
    assert level["factor"]["precision"] == "float32"
    assert level["entries_per_row"] * 400 <= level["factor"]["entries"] <= 400 * 401 / 2


def test_close_sites_take_double_precision_at_the_same_compression(monkeypatch):
    # Sites close enough for the usual bound would leave the dense solve too few digits.
    monkeypatch.setattr("hpcms.linalg.multifrontal.panels._LEAST_SINGLE_PIVOT", 1e-3)
    points = uniform(400)
    points[100:105] = points[105:110] + 5e-5
    level = fitted_level(points, Matern(1.5, 0.2))
    assert level["factor"]["precision"] == "float64"
    monkeypatch.setattr("hpcms.linalg.multifrontal.factor._LEAST_SINGLE_ENTRIES", np.inf)
    assert fitted_level(points, Matern(1.5, 0.2))["compression"] == level["compression"]


def test_a_single_factor_that_stalls_is_replaced(monkeypatch):
    solve = SparseCholesky.solve
    monkeypatch.setattr(
        SparseCholesky, "solve", lambda self, rhs: solve(self, rhs) * (self.dtype == np.float64)
    )
    assert fitted_level(uniform(300), Matern(0.5, 0.3))["factor"]["precision"] == "float64"


def test_all_columns_share_one_factorisation(monkeypatch):
    from hpcms.linalg.multifrontal import factor

    made, dissect = [], factor.dissect
    monkeypatch.setattr(factor, "dissect", lambda matrix: made.append(1) or dissect(matrix))
    fitted_level(uniform(300), Matern(0.5, 0.3))
    assert len(made) == 1


def test_a_factor_beyond_the_memory_is_refused(monkeypatch):
    matrix, _ = random_system(WORLD, uniform(400), 0.2, seed=0)
    monkeypatch.setattr("hpcms.parallel.memory._SURELY_FITS", 0)
    monkeypatch.setattr("hpcms.parallel.memory.memory_per_rank", lambda comm: 1e5)
    with pytest.raises(ValueError, match=r"Cholesky factor on 400 points needs .*: use less"):
        SparseCholesky(matrix, 0.0, "use less")
