"""Nested dissection along the cluster tree: the symbolic phase of the multifrontal method.

Each rank finds the `separators` within its own points, and assembles an entry at the lower of its
two unknowns' nodes. An unknown is then eliminated at the lowest front whose subtree has all its
entries. Above each rank's own points, the assembly tree bisects groups of ranks, so no rank sees
more of the graph than its own rows and its fronts. See George, "Nested dissection of a regular
finite element mesh", 1973.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from scipy.sparse import csr_matrix

from ..._native.dissection import distinct_columns, split_rows
from ...arrays import Indices, group_by, offsets_of
from ...geometry import ClusterTree
from ...parallel import Comm, Exchange, first_row, ownership_ranges, self_comm
from .panels import PanelLayout
from .separators import Bisection


@dataclass(frozen=True, eq=False)
class ClusteredMatrix:
    """A distributed sparse matrix H + Hᵀ whose unknowns belong to clusters of points.

    Attributes
    ----------
    tree : ClusterTree
        The tree along which the matrix is dissected.
    half : csr_matrix
        This rank's rows of H, with global columns. `dissect` reorders the entries within each row.
    spans : ndarray of shape (rows, 2)
        The range of local points in each row's cluster.
    probes : csr_matrix, optional
        A sparse row vector v for each local point, for which selected inversion computes the
        quadratic form of the inverse. All unknowns of a probe are placed in one front for that
        purpose.
    """

    tree: ClusterTree
    half: csr_matrix
    spans: Indices
    probes: csr_matrix | None = None


@dataclass(eq=False)
class ChildLink:
    """The data for the extend-add of one child, which all ranks of the parent front hold.

    Attributes
    ----------
    layout : PanelLayout
        The distribution of the child's frontal matrix.
    first_rank : int
        The child's first rank in the parent's communicator.
    front : Front or None
        The child itself, or None on the ranks that do not share it.
    places : ndarray
        The relative indices: the parent's row for each row of the child's Schur complement.
    """

    layout: PanelLayout
    first_rank: int
    front: "Front | None"
    places: Indices = field(init=False)


@dataclass(eq=False)
class Front:
    """A node of the assembly tree: the structure of a frontal matrix on a group of ranks.

    Attributes
    ----------
    rows : ndarray
        The local rows whose right-hand sides enter here. A front on several ranks has none.
    pieces : ndarray of shape (k, 3)
        The parts of H that are assembled here: a local row, and the start and end of its entries.
    points : slice
        The local points whose probes are evaluated here. Only leaves have any.
    children : list of Front
        The children that this rank shares, whereas `links` describes all children.
    unknowns : ndarray
        The global index of each row: first the pivots, and then the others in the parent's order.
    """

    comm: Comm
    rows: Indices
    pieces: Indices
    points: slice
    children: list["Front"]
    unknowns: Indices
    links: list[ChildLink] = field(default_factory=list)
    layout: PanelLayout = field(init=False)

    def indices_of(self, unknowns: Indices) -> Indices:
        """Return the rows of the frontal matrix that belong to these global unknowns."""
        order = np.argsort(self.unknowns)
        return order[np.searchsorted(self.unknowns[order], unknowns)]

    def postorder(self) -> Iterator["Front"]:
        """Yield this rank's fronts in the subtree, with children before parents."""
        for child in self.children:
            yield from child.postorder()
        yield self


def dissect(matrix: ClusteredMatrix) -> Front:
    """Build the assembly tree, and return its root. Collective.

    The caller must free the communicators of the fronts that have several ranks.
    """
    comm = matrix.tree.comm
    own = _local_fronts(matrix)
    root = _join_ranks(comm.Dup() if comm.size > 1 else self_comm(), own)
    _choose_pivots(root, *_count_touches(comm, matrix.half.shape[0], own))
    _append_update_unknowns(root)
    return root


def _local_fronts(matrix: ClusteredMatrix) -> Front:
    """Build the subtree over this rank's points. Collective.

    At this stage, a front's `unknowns` are only those that its own entries and probes touch.
    """
    comm, half, probes = matrix.tree.comm, matrix.half, matrix.probes
    first, width = first_row(comm, half.shape[0]), half.shape[1]
    bisection = Bisection.of(matrix.tree)
    nodes = bisection.separate(comm, half, matrix.spans)
    pieces = split_rows(half.indptr, half.indices, half.data, first, nodes, len(bisection))
    half.has_sorted_indices = False

    def by_node(labels: Indices) -> list[Indices]:
        order, counts = group_by(labels, len(bisection))
        return np.split(order, offsets_of(counts)[1:-1])

    fronts: list[Front] = []
    for node, (rows, chosen) in enumerate(zip(by_node(nodes), by_node(pieces[:, 0]), strict=True)):
        own = pieces[chosen, 1:]
        children = [fronts[child] for child in bisection.children[node] if child >= 0]
        points = slice(0, 0) if children else slice(*bisection.ranges[node])
        columns = distinct_columns(half.indices, own[:, 1], own[:, 2], width)
        touched = [first + rows, first + own[:, 0], columns]
        if probes is not None:
            touched.append(probes[points].indices)
        unknowns = np.unique(np.concatenate(touched))
        fronts.append(Front(self_comm(), rows, own, points, children, unknowns))
    return fronts[-1]


def _join_ranks(comm: Comm, own: Front) -> Front:
    """Build the fronts above this rank's subtree, by halving the communicator. Collective."""
    if comm.size == 1:
        return own
    is_upper = comm.rank >= comm.size // 2
    half = comm.Split(is_upper)
    child = _join_ranks(half, own)
    if half.size == 1:
        half.Free()
    nothing = np.empty(0, np.intp)
    return Front(comm, nothing, np.empty((0, 3), np.intp), slice(0, 0), [child], nothing)


def _count_touches(comm: Comm, rows: int, own: Front) -> tuple[Indices, Indices]:
    """Return the sorted unknowns touched here, and how many fronts touch each. Collective."""
    touched = np.concatenate([front.unknowns for front in own.postorder()])
    unknowns, counts = np.unique(touched, return_counts=True)
    edges = ownership_ranges(comm, rows)
    plan = Exchange(comm, np.asarray(np.digitize(unknowns, edges[1:])))
    asked = plan.forward(unknowns) - edges[comm.rank]
    totals = np.bincount(asked, plan.forward(counts), rows).astype(np.intp)
    counts[plan.rows] = plan.backward(totals[asked])
    return unknowns, counts


def _choose_pivots(front: Front, known: Indices, totals: Indices) -> Indices:
    """Make each unknown a pivot of the lowest front whose subtree has all its touches. Collective.

    `known` and `totals` come from `_count_touches`. The result has shape (3, k). It lists the
    unknowns that remain for the parent, their touches in this subtree, and their touches in the
    whole tree.
    """
    comm, own = front.comm, front.unknowns
    tables = [_choose_pivots(child, known, totals) for child in front.children]
    front.links = [ChildLink(child.layout, 0, child) for child in front.children]
    if comm.size > 1:
        (child,), leaders = front.children, (0, comm.size // 2)
        tables = [comm.bcast(tables[0], leader) for leader in leaders]
        front.links = [
            ChildLink(comm.bcast(child.layout, leader), leader, None) for leader in leaders
        ]
        front.links[comm.rank >= leaders[1]].front = child
    for link, table in zip(front.links, tables, strict=True):
        link.places = table[0]  # global unknowns for now, since the front has no order yet
    touched = np.stack([own, np.ones_like(own), totals[np.searchsorted(known, own)]])
    names, counts, wanted = np.hstack([touched, *tables])
    unknowns, first, inverse = np.unique(names, return_index=True, return_inverse=True)
    counts, wanted = np.bincount(inverse, counts).astype(np.intp), wanted[first]
    is_pivot = counts == wanted
    front.unknowns = unknowns[is_pivot]
    front.layout = PanelLayout(len(unknowns), len(front.unknowns), comm.size)
    return np.stack([unknowns, counts, wanted])[:, ~is_pivot]


def _append_update_unknowns(front: Front) -> None:
    """Append the unknowns of its Schur complement to each child's pivots, recursively.

    They take the parent's order, so that extend-add maps an upper triangle into an upper triangle.
    """
    for link in front.links:
        link.places = np.sort(front.indices_of(link.places))
        if child := link.front:
            child.unknowns = np.append(child.unknowns, front.unknowns[link.places])
            _append_update_unknowns(child)
