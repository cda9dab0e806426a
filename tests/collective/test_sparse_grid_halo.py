"""The relayed halos of the hierarchisation, against one rank, which has none."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import SELF, WORLD, gathered

from hpcms import Factor, Matern
from hpcms.methods.sparse_grid.grid import SparseGrid
from hpcms.methods.sparse_grid.index_set import IndexSet
from hpcms.methods.sparse_grid.surplus import DistributedBlocks
from hpcms.parallel.traffic import TOTAL

FACTORS = [Factor.dyadic(Matern(1.5, 0.5)), Factor.dyadic(Matern(0.5, 0.5), boundary=True)]


def surpluses(comm, grid, values):
    blocks = DistributedBlocks(comm, grid, values.shape[1], None)
    blocks.own.rows[:] = values[slice(*blocks.edges[comm.rank : comm.rank + 2])]
    blocks.hierarchise()
    return blocks.own.rows


@pytest.mark.parametrize("seed", range(13))
def test_any_weights_and_rounds_give_the_surpluses_of_one_rank(seed, monkeypatch):
    random = np.random.default_rng(seed)
    weights = tuple(random.integers(2, 5, random.integers(1, 9)).tolist())
    factors = [FACTORS[random.random() < 0.2] for _ in weights]
    grid = SparseGrid.over(factors, IndexSet(weights, seed % 13))
    values = random.normal(size=(grid.size, 1 + seed % 2))
    expected = surpluses(SELF, grid, values)
    monkeypatch.setattr("hpcms.methods.sparse_grid.halo._LEAST_PIECE", 1 + values.size // 10)
    for limit in 10**6, 1 + values.size // 8:  # with the second, only some axes take rounds
        monkeypatch.setattr("hpcms.methods.sparse_grid.surplus.HALO_ENTRIES", limit)
        assert_allclose(gathered(surpluses(WORLD, grid, values)), expected, atol=1e-11)


@pytest.mark.skipif(WORLD.size < 3, reason="passing a halo on takes a third rank")
def test_an_owner_does_not_send_a_block_once_for_each_axis():
    grid = SparseGrid.over(FACTORS[:1] * 30, IndexSet((1,) * 30, 3))
    lower = SparseGrid.over(FACTORS[:1] * 30, IndexSet((1,) * 30, 2))
    before = TOTAL.sent
    surpluses(WORLD, grid, np.ones((grid.size, 8)))
    assert TOTAL.sent - before <= 2 * 64 * lower.size
