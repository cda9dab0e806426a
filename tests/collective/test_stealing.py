"""Work stealing among the owners of a sparse grid's batches."""

from contextlib import nullcontext

import numpy as np
import pytest
from support import WORLD

from hpcms.methods.sparse_grid import stealing


@pytest.mark.parametrize("has_board", [True, False])
@pytest.mark.parametrize("seed", range(4))
def test_each_job_runs_once_and_own_jobs_come_first(seed, has_board, monkeypatch):
    if not has_board:
        monkeypatch.setattr(stealing, "shared_board", lambda *_: nullcontext())
    counts, done = 5 * np.random.default_rng(seed).integers(0, 3, WORLD.size), []
    stealing.run_own_jobs_first(WORLD, counts, done.append)
    assert sorted(np.concatenate(WORLD.allgather(done))) == list(range(counts.sum()))
    is_foreign = (np.arange(WORLD.size).repeat(counts)[done] != WORLD.rank).tolist()
    assert is_foreign == sorted(is_foreign) or not has_board


def test_a_failed_job_raises_on_all_ranks():
    with pytest.raises(ZeroDivisionError):
        stealing.run_own_jobs_first(WORLD, np.full(WORLD.size, 3), lambda job: 1 / (job - 1))
