import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from support import WORLD, gathered, uniform

from hpcms import Wendland
from hpcms.geometry import ClusterTree, Halo
from hpcms.linalg.petsc import destroying, multiply_columns
from hpcms.linalg.sparse_matrix import entries_of, sparse_kernel_matrix


@pytest.mark.parametrize("is_halved", [False, True])
@pytest.mark.parametrize(("count", "dim", "radius"), [(900, 2, 0.1), (500, 3, 2.0), (1, 1, 0.5)])
def test_both_forms_are_the_dense_matrix(share, is_halved, count, dim, radius):
    points = uniform(count, dim)
    points[count // 2] = points[0]
    tree, columns = ClusterTree.build(WORLD, share(points), share(uniform(count, 3, seed=1)))
    x, ridge = columns[:, :2], columns[:, 2]
    r = np.minimum(cdist(*[gathered(tree.points)] * 2) / radius, 1)
    dense = (1 - r) ** 4 * (4 * r + 1) + np.diag(gathered(ridge))

    matrix = sparse_kernel_matrix(Halo(tree, radius), Wendland(1, radius), ridge, is_halved)
    with destroying(matrix), destroying(matrix.getDiagonal()) as diagonal:
        assert_allclose(gathered(multiply_columns(matrix, x)), dense @ gathered(x), rtol=1e-12)
        assert_allclose(gathered(diagonal.array_r), dense.diagonal(), rtol=1e-14)
        assert WORLD.allreduce(entries_of(matrix)) == np.count_nonzero(r < 1)
