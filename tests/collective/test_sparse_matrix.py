from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from support import WORLD, franke, gathered, mine, uniform

from hpcms import MultiscaleInterpolator, Wendland
from hpcms.geometry import ClusterTree, Halo
from hpcms.linalg.packed_matrix import packed_kernel_matrix
from hpcms.linalg.petsc import destroying, multiply_columns
from hpcms.linalg.sparse_matrix import entries_of, sparse_kernel_matrix

FORMS = {
    "whole": sparse_kernel_matrix,
    "halved": partial(sparse_kernel_matrix, is_halved=True),
    **{f"packed in {n}": partial(packed_kernel_matrix, room=n) for n in (0, 70_000, 10**9)},
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("count", "dim", "radius"), [(900, 2, 0.1), (500, 3, 2.0), (1, 1, 0.5)])
def test_all_forms_are_the_dense_matrix(share, form, count, dim, radius, monkeypatch):
    monkeypatch.setattr("hpcms.linalg.packed_matrix._BAND", 150)
    points = uniform(count, dim)
    points[count // 2] = points[0]
    tree, columns = ClusterTree.build(WORLD, share(points), share(uniform(count, 3, seed=1)))
    x, ridge = columns[:, :2], columns[:, 2]
    r = np.minimum(cdist(*[gathered(tree.points)] * 2) / radius, 1)
    dense = (1 - r) ** 4 * (4 * r + 1) + np.diag(gathered(ridge))

    matrix = FORMS[form](Halo(tree, radius), Wendland(1, radius), ridge)
    with destroying(matrix), destroying(matrix.getDiagonal()) as diagonal:
        assert_allclose(gathered(multiply_columns(matrix, x)), dense @ gathered(x), rtol=1e-12)
        assert_allclose(gathered(diagonal.array_r), dense.diagonal(), rtol=1e-14)
        assert WORLD.allreduce(entries_of(matrix)) == np.count_nonzero(r < 1)


def test_packed_rows_that_are_longer_than_a_batch():
    tree, x = ClusterTree.build(WORLD, mine(uniform(3600)), mine(uniform(3600, 1, seed=1)))
    dense = (1 - cdist(*[gathered(tree.points)] * 2) / 2) ** 2
    with destroying(packed_kernel_matrix(Halo(tree, 2.0), Wendland(0, 2.0), 0.0, 10**6)) as matrix:
        assert_allclose(gathered(multiply_columns(matrix, x)), dense @ gathered(x), rtol=1e-12)


@pytest.mark.parametrize("noise", [0, 0.05])
def test_a_fit_within_its_memory_budget_is_the_same_fit(noise, monkeypatch, folder):
    points, x, rooms = uniform(3000), uniform(100, seed=1), []
    values = np.abs(franke(points) - 0.4) + noise * uniform(3000, seed=2)[:, 0]
    expected = MultiscaleInterpolator().fit(mine(points), mine(values)).predict(x)
    monkeypatch.setattr("hpcms.methods.solver.memory_budget._LEAST_ROOM", 0)
    monkeypatch.setattr("hpcms.methods.solver.memory_budget._MANY_CENTRES", 20)
    monkeypatch.setattr(
        "hpcms.linalg.packed_matrix.packed_kernel_matrix",
        lambda *words: rooms.append(words[-1]) or packed_kernel_matrix(*words),
    )
    for _ in "afresh", "resumed":
        model = MultiscaleInterpolator().fit(mine(points), mine(values), checkpoint=folder)
        assert_allclose(model.predict(x), expected, atol=1e-6)
    assert rooms


def test_a_default_fit_packs_a_matrix_for_which_there_is_no_room(monkeypatch):
    monkeypatch.setattr(
        "hpcms.methods.solver.operators.sparse.SparseOperator.fits", lambda *_: False
    )
    points = uniform(900)
    data = mine(points), mine(franke(points) + uniform(900, seed=1)[:, 0] / 20)
    for kernel, operator in (None, "sparse"), (Wendland(0), "matrix-free"):
        levels = MultiscaleInterpolator(kernel).fit(*data).report_["levels"]
        assert {level["operator"] for level in levels} == {operator}
