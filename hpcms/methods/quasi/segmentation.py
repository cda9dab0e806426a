"""The splitting of a distributed graph into regions that no cut edges run through.

Connected components would not do: the two sides of a fault that ends, or of a grain boundary that
fades, are connected around it. So regions merge step by step, and two that have cuts between them
stay apart, as in the mutex watershed of Wolf et al. The steps are random star contractions, whose
coins depend on the vertices' numbers alone, so the result is the same on any number of ranks.
"""

from dataclasses import dataclass
from itertools import count

import numpy as np

from ...arrays import Indices, Mask, scramble
from ...parallel import Comm, Exchange, Gather, ownership_ranges, reduce_max

_CHANCE_CUTS = 2  # noise leaves a few cuts, while even a short boundary has more


@dataclass(frozen=True, eq=False)
class Graph:
    """Vertices that are numbered in rank order, and the edges that start at this rank's own.

    All methods are collective.

    Attributes
    ----------
    ranges : ndarray of int
        The first vertex of each rank, and the number of all.
    edges : ndarray of int, shape (m, 4)
        Each edge's start and end, and the numbers of links and of cuts that it stands for. They are
        sorted, and each is held in both directions.
    """

    comm: Comm
    ranges: Indices
    edges: Indices

    @classmethod
    def of(cls, comm: Comm, owned: int, edges: Indices) -> "Graph":
        """Build the graph of any edges in either direction. One that is given twice counts once."""
        empty = cls(comm, ownership_ranges(comm, owned), edges[:0])
        graph = empty.with_edges(_both_ways(edges))
        np.minimum(graph.edges[:, 2:], 1, out=graph.edges[:, 2:])
        return graph

    @property
    def vertices(self) -> Indices:
        return np.arange(*self.ranges[self.comm.rank : self.comm.rank + 2])

    def with_edges(self, edges: Indices) -> "Graph":
        """Return the graph of other directed edges. Parallel ones add up, and loops vanish."""
        edges = edges[edges[:, 0] != edges[:, 1]]
        if self.comm.size > 1:
            owners = np.searchsorted(self.ranges, edges[:, 0], side="right") - 1
            edges = Exchange(self.comm, owners).forward(edges)
        keys = (edges[:, 0].astype(np.int64) - self.ranges[self.comm.rank]) * self.ranges[
            -1
        ] + edges[:, 1]
        order = np.argsort(keys, kind="stable")
        firsts = np.flatnonzero(np.diff(keys[order], prepend=-1))
        merged = edges.take(order[firsts], axis=0)
        for column in (2, 3) if len(firsts) else ():
            merged[:, column] = np.add.reduceat(edges[order, column], firsts)
        return Graph(self.comm, self.ranges, merged)

    def plus(self, edges: Indices) -> "Graph":
        """Return the graph with further edges, which may be given in either direction."""
        return self.with_edges(np.concatenate([self.edges, _both_ways(edges)]))

    def without_cuts(self) -> "Graph":
        """Return the graph in which every edge is a link, so that it contracts to components."""
        return Graph(self.comm, self.ranges, self.edges * [1, 1, 0, 0] + [0, 0, 1, 0])

    def looked_up(self, of_vertices: Indices, wanted: Indices) -> Indices:
        """Return the entries of any vertices, given those of this rank's own."""
        if self.comm.size == 1:
            return of_vertices[wanted]
        return Gather(self.comm, len(of_vertices), wanted)(of_vertices)

    def contracted(self) -> tuple["Graph", Indices]:
        """Merge all that may merge. Return the graph of the regions, and each vertex's region.

        A region has the number of one of its vertices.
        """
        graph, parents, first = self, self.vertices, self.ranges[self.comm.rank]
        for turn in count():
            starts, ends, links, cuts = graph.edges.T
            may_merge = (links > cuts) & (cuts <= _CHANCE_CUTS)
            if not reduce_max(self.comm, may_merge.any()):
                break
            coins = _coins(starts, turn), _coins(ends, turn)
            chosen = _strongest(graph.edges[may_merge & ~coins[0] & coins[1]])
            hubs = self.vertices
            hubs[chosen[:, 0] - first] = chosen[:, 1]
            # Of two regions that must stay apart and have chosen one hub, the later one waits.
            rivals = graph.edges[~may_merge & (cuts > 0) & (starts > ends), :2]
            late = rivals[hubs[rivals[:, 0] - first] == self.looked_up(hubs, rivals[:, 1]), 0]
            hubs[late - first] = late
            parents = np.where(hubs == self.vertices, parents, hubs)
            moved = hubs[starts - first], self.looked_up(hubs, ends), links, cuts
            graph = graph.with_edges(np.column_stack([each.astype(cuts.dtype) for each in moved]))
        while True:
            children, parents = parents, self.looked_up(parents, parents)
            if not reduce_max(self.comm, (children != parents).any()):
                return graph, parents


def _both_ways(edges: Indices) -> Indices:
    return np.concatenate([edges, edges[:, [1, 0, 2, 3]]])


def _coins(vertices: Indices, turn: int) -> Mask:
    """Tell whether each vertex is a hub in this turn, which others may join."""
    return scramble(vertices.astype(np.uint64) ^ scramble(np.array([turn]))) >> np.uint64(63) == 1


def _strongest(edges: Indices) -> Indices:
    """Return for each start the first of its sorted edges that has the most links."""
    if not len(edges):
        return edges
    firsts = np.flatnonzero(np.diff(edges[:, 0], prepend=-1))
    most = np.maximum.reduceat(edges[:, 2], firsts).repeat(np.diff(firsts, append=len(edges)))
    best = edges[edges[:, 2] == most]
    return best[np.diff(best[:, 0], prepend=-1) > 0]
