"""Evaluation by teams of ranks, which trades copies of the queries for copies of the tensors.

Every query must meet every tensor. Rank r of P belongs to team r mod T. A team's members pool their
tensors and divide all queries among themselves, so a query goes to T ranks and a tensor to P / T.
"""

from collections.abc import Callable

import numpy as np

from ...arrays import Floats, Indices, offsets_of
from ...parallel import Comm, Exchange, allgather_rows, has_room, redistributed
from .grid import Tensors

_BATCH = 2**17  # queries that a rank gets at once: more need fewer messages, and more memory
_BATCH_ANSWERS = 2**23  # the most numbers in the answers to those queries: 64 MiB
_MOST_POOLED = 2**31 - 1  # numbers in one allgather
_BYTES_PER_TENSOR = 64  # room for its number, offset and weight, beside two copies of its index


def summed_over_teams(
    comm: Comm,
    tensors: Tensors,
    points: Floats,
    terms: Callable[[Tensors, Floats], Floats],
    width: int,
) -> Floats:
    """Return the sum of all ranks' terms at this rank's points, in `width` columns. Collective.

    All ranks call `terms` equally often, each with the tensors of its team and some points.
    """
    own = [len(points), len(tensors.numbers), tensors.values.size]
    queries, counts, entries = allgather_rows(comm, np.array([own], np.intp)).T
    total = int(queries.sum())
    index_bytes = 2 * len(tensors.tiling.counts) + _BYTES_PER_TENSOR
    teams = _team_count(
        comm,
        total * (points.shape[1] + width),
        counts + entries,
        8 * entries + index_bytes * counts,
    )
    tensors = _pooled(comm, tensors, teams)
    # A rank with most of the queries would otherwise send most of their copies.
    edges = total * np.arange(comm.size + 1) // comm.size
    points = redistributed(comm, points, edges)
    sums = np.empty((len(points), width))
    step = max(min(_BATCH, _BATCH_ANSWERS // width) // teams, 1)
    for start in range(0, np.diff(edges).max(), step):
        batch = points[start : start + step]
        numbers = edges[comm.rank] + start + np.arange(len(batch))
        plan = Exchange(comm, _members(comm.size, teams, numbers, total).reshape(-1))
        answers = np.empty((teams * len(batch), width))
        answers[plan.rows] = plan.backward(terms(tensors, plan.forward(np.tile(batch, (teams, 1)))))
        sums[start : start + step] = answers.reshape(teams, len(batch), width).sum(axis=0)
    return redistributed(comm, sums, offsets_of(queries))


def _team_count(comm: Comm, query_numbers: int, tensor_numbers: Indices, held: Indices) -> int:
    """Return the number of teams that sends the least, of those that fit in memory. Collective.

    Each rank has `tensor_numbers` to send, which take `held` bytes. The queries and their answers
    are `query_numbers` in all.
    """
    ranks, model_numbers = comm.size, int(tensor_numbers.sum())

    def traffic(teams: int) -> float:
        return query_numbers * (teams - 1) + model_numbers * (ranks / teams - 1)

    def fits(teams: int) -> bool:
        team = np.arange(ranks) % teams
        numbers, size = (np.bincount(team, each).max() for each in (tensor_numbers, held))
        # A pool is in memory even if the tensors are in scratch files. It may take half the room.
        return numbers <= _MOST_POOLED and has_room(comm, 2 * size)

    choices = sorted({ranks // members for members in range(1, ranks + 1)}, reverse=True)
    return next(teams for teams in sorted(choices, key=traffic) if teams == ranks or fits(teams))


def _pooled(comm: Comm, tensors: Tensors, teams: int) -> Tensors:
    """Return the tensors of all ranks in this rank's team. Collective."""
    if teams == comm.size:
        return tensors
    team = comm.Split(comm.rank % teams)
    numbers, values = allgather_rows(team, tensors.numbers), allgather_rows(team, tensors.values)
    team.Free()
    return tensors.tiling.select(numbers, values)


def _members(ranks: int, teams: int, numbers: Indices, total: int) -> Indices:
    """Return the rank that takes each of the numbered queries, with a row for each team.

    The members take equal ranges in order, so a rank takes its own queries if the teams are equal.
    """
    first = np.arange(teams)[:, None]
    sizes = (ranks - first + teams - 1) // teams
    return first + teams * (((numbers + 1) * sizes - 1) // total)
