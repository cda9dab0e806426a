import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from support import WORLD, gathered, uniform

from hpcms import Wendland
from hpcms.geometry import ClusterTree, Halo
from hpcms.linalg import KernelSum


@pytest.mark.parametrize("columns", [1, 3, 8, 19])
@pytest.mark.parametrize("dim", [2, 4])
def test_any_number_of_columns_matches_the_dense_sum(share, dim, columns):
    points, weights = uniform(700, dim), uniform(700, columns, seed=1)
    tree, owned = ClusterTree.build(WORLD, share(points), share(weights))
    total = KernelSum.over(Halo(tree, 0.9), Wendland(1, 0.9), owned)
    found = np.zeros_like(owned)
    total.add_values(tree.local, found)

    r = np.minimum(cdist(gathered(tree.points), points) / 0.9, 1)
    power = 4 if dim == 2 else 5
    assert_allclose(gathered(found), (1 - r) ** power * (power * r + 1) @ weights, rtol=1e-12)
