"""Work stealing: each rank does its own jobs first, and then those that others have not begun."""

from collections.abc import Callable

import numpy as np

from ...arrays import Indices, offsets_of
from ...parallel import Comm, collectively, run_in_turns, shared_board


def run_own_jobs_first(comm: Comm, counts: Indices, work: Callable[[int], object]) -> None:
    """Do as `run_jobs` does, for jobs that are numbered rank by rank, `counts[r]` for rank r.

    Each rank's jobs have a counter on the shared board. A rank that has none left draws from the
    rank with the most. Collective.
    """
    firsts = offsets_of(counts)
    with shared_board(comm, comm.size) as board:
        if not board:
            return run_in_turns(comm, int(firsts[-1]), lambda job: job, work)
        with collectively(comm):
            try:
                while (job := board.add(comm.rank, 1)) < counts[comm.rank]:
                    work(int(firsts[comm.rank]) + job)
                while (left := counts - board.read(0, comm.size)).max() > 0:
                    owner = int(np.argmax(left))
                    if (job := board.add(owner, 1)) < counts[owner]:
                        work(int(firsts[owner]) + job)
            except Exception:
                for owner, count in enumerate(counts.tolist()):
                    board.add(owner, count)
                raise
