"""The connected components of a distributed graph, and signs that agree with its edges' votes.

This is Borůvka's algorithm, except that the votes of parallel edges add up after each contraction.
So two patches are joined by the verdict of their whole border, and not by that of one edge, as
they would be in a minimum spanning tree.
"""

import numpy as np
from scipy.sparse import coo_matrix

from ...arrays import Indices
from ...parallel import Comm, Exchange, Gather, ownership_ranges, reduce_max


def signed_components(comm: Comm, count: int, edges: Indices) -> tuple[Indices, Indices]:
    """Return each owned node's component, as the number of one node in it, and its sign, ±1.

    The nodes are numbered in rank order, and this rank owns `count`. A row of `edges` holds any two
    nodes and a vote, which is positive if their signs should agree. Votes are integers, so that
    their sums do not depend on the ranks. Collective.
    """
    ranges = ownership_ranges(comm, count)
    first = ranges[comm.rank]
    numbers = first + np.arange(count)
    parents, signs = numbers.copy(), np.ones(count, np.intp)
    edges = np.concatenate([edges, edges[:, [1, 0, 2]]])
    while True:
        edges = edges[edges[:, 0] != edges[:, 1]]
        edges = Exchange(comm, np.searchsorted(ranges, edges[:, 0], "right") - 1).forward(edges)
        places = edges[:, 0] - first, edges[:, 1]
        graph = coo_matrix((edges[:, 2], places), (max(count, 1), max(ranges[-1], 1))).tocsr()
        graph.eliminate_zeros()
        if not reduce_max(comm, graph.nnz):
            return parents, signs

        lengths, others = np.diff(graph.indptr), graph.indices.astype(np.intp)
        rows, active = np.arange(len(lengths)).repeat(lengths), np.flatnonzero(lengths)
        # Ties go to the lowest number, so the only cycles are pairs that choose each other.
        strengths, starts = abs(graph.data), graph.indptr[active]
        is_best = strengths == np.maximum.reduceat(strengths, starts).repeat(lengths[active])
        best = np.flatnonzero(is_best)
        best = best[np.searchsorted(best, starts)]
        parents[active], signs[active] = others[best], np.sign(graph.data[best])
        is_mutual = Gather(comm, count, parents[active])(parents) == numbers[active]
        roots = active[is_mutual & (numbers[active] < parents[active])]
        parents[roots], signs[roots] = numbers[roots], 1

        _point_to_roots(comm, parents, signs)
        theirs = Gather(comm, count, others)(np.c_[parents, signs])
        edges = np.c_[parents[rows], theirs[:, 0], graph.data * signs[rows] * theirs[:, 1]]


def _point_to_roots(comm: Comm, parents: Indices, signs: Indices) -> None:
    """Make each node's parent its root, and its sign relative to the root, by pointer jumping."""
    rows = np.arange(len(parents))
    while reduce_max(comm, len(rows)):
        above = Gather(comm, len(parents), parents[rows])(np.c_[parents, signs])
        has_moved = above[:, 0] != parents[rows]
        parents[rows] = above[:, 0]
        signs[rows] *= above[:, 1]
        rows = rows[has_moved]
