import numpy as np
import pytest
from numpy.testing import assert_array_equal
from support import WORLD, gathered, uniform

from hpcms.parallel import (
    Exchange,
    Gather,
    allgather_rows,
    bounds_of,
    collectively,
    first_row,
    on_root,
    redistributed,
)
from hpcms.parallel.messages import PrivateComm


@pytest.fixture(autouse=True, params=["whole", "in pieces"])
def message_sizes(request, monkeypatch):
    """Pieces stand in for messages past what 32 bits can count."""
    if request.param == "in pieces":
        monkeypatch.setattr("hpcms.parallel.messages._MESSAGE_BYTES", 20)
        monkeypatch.setattr("hpcms.parallel.collective._PIECE_NUMBERS", 3)


def test_exchanges_leave_the_callers_messages_alone_and_end_with_the_communicator():
    for turn in range(200):
        comm = WORLD.Dup()
        waiting = comm.irecv()
        for step in range(3):
            plan = Exchange(comm, np.array([(comm.rank + turn + step) % comm.size]))
            assert plan.forward(np.array([comm.rank])) == (comm.rank - turn - step) % comm.size
        comm.send("mine", comm.rank)
        assert waiting.wait() == "mine"
        copy = PrivateComm.of(comm)._comm
        comm.Free()
        assert not copy


def test_a_list_is_cut_anew(share):
    rows, edges = uniform(50), np.linspace(0, 50, WORLD.size + 1).astype(int)
    own = rows[edges[WORLD.rank] : edges[WORLD.rank + 1]]
    assert_array_equal(redistributed(WORLD, share(rows), edges), own)


def test_exchange_delivers_rows_and_brings_answers_back(share):
    rows, ranks = uniform(50, 3), np.random.default_rng(0).integers(WORLD.size, size=50)
    plan = Exchange(WORLD, share(ranks))
    arrived = plan.forward(share(rows))
    assert_array_equal(arrived, rows[ranks == WORLD.rank])
    assert_array_equal(plan.backward(2 * arrived), 2 * share(rows)[plan.rows])


def test_gathers_keep_the_order_of_the_ranks(share):
    rows = uniform(41)
    assert_array_equal(allgather_rows(WORLD, share(rows)), rows)


@pytest.mark.parametrize("columns", [2, 9])
def test_bounds_and_row_numbers(share, columns):
    rows = uniform(20, columns) - 0.5
    assert_array_equal(bounds_of(WORLD, share(rows)), [rows.min(axis=0), rows.max(axis=0)])
    count = len(share(rows))
    assert_array_equal(gathered(first_row(WORLD, count) + np.arange(count)), np.arange(20))


def test_one_ranks_error_is_raised_on_all():
    def fail_on_last_rank():
        with collectively(WORLD):
            if WORLD.rank == WORLD.size - 1:
                raise ValueError("only here")

    with pytest.raises(ValueError, match="only here"):
        fail_on_last_rank()
    with pytest.raises(ZeroDivisionError):
        on_root(WORLD, lambda: 1 / 0)
    assert on_root(WORLD, lambda: WORLD.rank) == 0


def test_rows_are_gathered_by_their_global_numbers(share):
    rows, wanted = uniform(40, 3), np.random.default_rng(WORLD.rank).integers(40, size=25)
    gather = Gather(WORLD, len(share(rows)), wanted)
    assert_array_equal(gather(share(rows)), rows[wanted])
    assert_array_equal(gather.scatter_reverse(rows[wanted]), share(rows)[gather.asked])
