"""Nested dissection along the cluster tree: which unknowns each front holds and eliminates.

Each row of the matrix sits at a cluster, and touches some unknowns. An unknown is eliminated at the
smallest cluster that has all rows that touch it. Above the ranks' own points, the tree halves
groups of ranks. All functions are collective.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
from scipy.sparse import csr_matrix

from ...arrays import Indices
from ...geometry import ClusterTree
from ...geometry.hierarchy import NAME, Hierarchy
from ...parallel import Comm, Exchange, first_row, row_edges, self_comm
from .panels import Layout

_LEAF_POINTS = 600


@dataclass(frozen=True, eq=False)
class Sparsity:
    """This rank's part of a matrix H + Hᵀ whose unknowns belong to clusters of a tree's points.

    Attributes:
        half: its rows of H.
        spans: (rows, 2), the run of the rank's points that each row's cluster has.
        probes: a sparse vector for each of its points. The factor has room for the entries of the
            inverse between any two of a probe's unknowns.
    """

    tree: ClusterTree
    half: csr_matrix
    spans: Indices
    probes: csr_matrix


@dataclass(eq=False)
class Part:
    """What all ranks of a front know of one of its children.

    Attributes:
        layout, first_rank: the child's, whose ranks are counted among the front's.
        front: the child itself, on its own ranks.
        places: where the front has the unknowns that the child has left.
    """

    layout: Layout
    first_rank: int
    front: "Front | None"
    places: Indices = field(init=False)


@dataclass(eq=False)
class Front:
    """A dense matrix that a group of ranks shares.

    Attributes:
        rows, points: the rows of H and the probes that enter here, only ever on a single rank.
        unknowns: the pivots, and then the others in the order of the parent.
    """

    comm: Comm
    rows: Indices
    points: slice
    children: list["Front"]
    unknowns: Indices
    parts: list[Part] = field(default_factory=list)
    layout: Layout = field(init=False)

    def find(self, unknowns: Indices) -> Indices:
        order = np.argsort(self.unknowns)
        return order[np.searchsorted(self.unknowns[order], unknowns)]

    def all(self) -> Iterator["Front"]:
        """This rank's fronts from here down, children first."""
        for child in self.children:
            yield from child.all()
        yield self


def dissect(matrix: Sparsity) -> Front:
    """The root. The communicators of its fronts with several ranks are the caller's to free."""
    comm = matrix.tree.comm
    first = first_row(comm, matrix.half.shape[0])
    rows, points = np.arange(matrix.half.shape[0]), slice(0, len(matrix.tree.local))
    own = _bisect(matrix, first, _cut_sizes(matrix.tree), rows, points)
    root = _among(comm.Dup() if comm.size > 1 else self_comm(), own)
    _eliminate(root, *_count_touches(comm, matrix.half.shape[0], own))
    _arrange(root)
    return root


def _cut_sizes(tree: ClusterTree) -> Indices:
    """For each owned point, the size of the cluster that is split just before it."""
    hierarchy = Hierarchy.over(tree, _LEAF_POINTS)
    cuts = (hierarchy.nodes[:, NAME] + 1) // 2 - tree.first
    is_here = hierarchy.is_inner & (cuts > 0) & (cuts < len(tree.local))
    sizes = np.zeros(len(tree.local), np.intp)
    sizes[cuts[is_here]] = hierarchy.counts[is_here]
    return sizes


def _bisect(
    matrix: Sparsity, first: int, cut_sizes: Indices, rows: Indices, points: slice
) -> Front:
    """At first a front has only the unknowns that it touches itself."""
    children, begin, end = [], points.start, points.stop
    if end - begin > _LEAF_POINTS and cut_sizes[begin + 1 : end].any():
        middle = begin + 1 + int(cut_sizes[begin + 1 : end].argmax())
        is_left, is_right = matrix.spans[rows, 1] <= middle, matrix.spans[rows, 0] >= middle
        children = [
            _bisect(matrix, first, cut_sizes, rows[is_inside], slice(*run))
            for is_inside, run in zip(
                (is_left, is_right), pairwise([begin, middle, end]), strict=True
            )
        ]
        rows, points = rows[~(is_left | is_right)], slice(0, 0)
    touched = [first + rows, matrix.half[rows].indices, matrix.probes[points].indices]
    return Front(self_comm(), rows, points, children, np.unique(np.concatenate(touched)))


def _among(comm: Comm, own: Front) -> Front:
    if comm.size == 1:
        return own
    is_upper = comm.rank >= comm.size // 2
    half = comm.Split(is_upper)
    child = _among(half, own)
    if half.size == 1:
        half.Free()
    nothing = np.empty(0, np.intp)
    return Front(comm, nothing, slice(0, 0), [child], nothing)


def _count_touches(comm: Comm, rows: int, own: Front) -> tuple[Indices, Indices]:
    """The unknowns that this rank's fronts touch, ascending, and how often all ranks' fronts do."""
    touched = np.concatenate([front.unknowns for front in own.all()])
    unknowns, counts = np.unique(touched, return_counts=True)
    edges = row_edges(comm, rows)
    plan = Exchange(comm, np.asarray(np.digitize(unknowns, edges[1:])))
    asked = plan.forward(unknowns) - edges[comm.rank]
    totals = np.bincount(asked, plan.forward(counts), rows).astype(np.intp)
    counts[plan.rows] = plan.backward(totals[asked])
    return unknowns, counts


def _eliminate(front: Front, known: Indices, totals: Indices) -> Indices:
    """Choose the pivots. Returns (3, k): the other unknowns, their touches so far, and in all."""
    comm, own = front.comm, front.unknowns
    tables = [_eliminate(child, known, totals) for child in front.children]
    front.parts = [Part(child.layout, 0, child) for child in front.children]
    if comm.size > 1:
        (child,), leaders = front.children, (0, comm.size // 2)
        tables = [comm.bcast(tables[0], leader) for leader in leaders]
        front.parts = [Part(comm.bcast(child.layout, leader), leader, None) for leader in leaders]
        front.parts[comm.rank >= leaders[1]].front = child
    for part, table in zip(front.parts, tables, strict=True):
        part.places = table[0]  # named by unknown until the front has its order
    touched = np.stack([own, np.ones_like(own), totals[np.searchsorted(known, own)]])
    names, counts, wanted = np.hstack([touched, *tables])
    unknowns, first, inverse = np.unique(names, return_index=True, return_inverse=True)
    counts, wanted = np.bincount(inverse, counts).astype(np.intp), wanted[first]
    is_pivot = counts == wanted
    front.unknowns = unknowns[is_pivot]
    front.layout = Layout(len(unknowns), len(front.unknowns), comm.size)
    return np.stack([unknowns, counts, wanted])[:, ~is_pivot]


def _arrange(front: Front) -> None:
    """Append to each child's pivots its other unknowns, so that triangles map to triangles."""
    for part in front.parts:
        part.places = np.sort(front.find(part.places))
        if child := part.front:
            child.unknowns = np.append(child.unknowns, front.unknowns[part.places])
            _arrange(child)
