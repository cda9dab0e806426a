"""The removal of those parts of a mesh that the scan does not support. All is collective."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components

from ...arrays import Array, Floats, Indices, Mask
from ...geometry import ClusterTree
from ...parallel import Comm, Gather, first_row, reduce_max, reduce_sum
from .neighbourhoods import Neighbourhoods
from .resolving import PATCH
from .scan import Scan
from .signed_graph import signed_components

# In radii of a patch. The centroid of a half disc lies at 0.42, and of a whole one within 0.11.
_OFF_CENTRE = 0.55
_FEWEST_FIRM, _FEWEST = 10, 200  # a piece needs so many points with firm normals, or of any kind
_FIRM_SHARE, _MINOR_SHARE = 0.9, 0.05  # of a cavity's points, and of the scan's
_SAMPLE = 4096
_WIDEST_GAP = 2.5  # in spacings: among 10⁸ random points, no empty disc has a larger radius


@dataclass(frozen=True, eq=False)
class Mesh:
    """A rank's vertices, and its triangles in numbers that run through all ranks in turn."""

    comm: Comm
    vertices: Floats
    triangles: Indices

    def at_corners(self, of_vertices: Array) -> Array:
        """Return the entries of each triangle's corners, given one for each owned vertex."""
        corners = Gather(self.comm, len(self.vertices), self.triangles.ravel())
        return corners(of_vertices).reshape(-1, 3, *of_vertices.shape[1:])

    def restricted(self, is_kept: Mask) -> "Mesh":
        """Keep the triangles whose corners are all kept, and the vertices that they use."""
        triangles = self.triangles[self.at_corners(is_kept).all(axis=1)]
        corners = Gather(self.comm, len(self.vertices), triangles.ravel())
        is_used = np.bincount(corners.asked, minlength=len(self.vertices)) > 0
        numbers = first_row(self.comm, int(is_used.sum())) + np.cumsum(is_used) - 1
        return Mesh(self.comm, self.vertices[is_used], corners(numbers).reshape(-1, 3))

    def pieces(self) -> Indices:
        """Return each owned vertex's connected piece, as the number of one vertex in it."""
        numbers, corners = np.unique(self.triangles, return_inverse=True)
        corners = corners.reshape(-1, 3)
        sides = corners[:, :2].ravel(), corners[:, 1:].ravel()
        graph = coo_matrix((np.ones(len(sides[0])), sides), (len(numbers) + 1,) * 2)
        labels = connected_components(graph, directed=False)[1][:-1]
        firsts = numbers[np.unique(labels, return_index=True)[1]]
        edges = np.column_stack([numbers, firsts[labels], np.ones_like(numbers)])
        return signed_components(self.comm, len(self.vertices), edges)[0]

    def volumes(self, pieces: Indices) -> Floats:
        """Return each closed piece's signed volume, at the vertex that gives it its number."""
        offsets = self.vertices - Gather(self.comm, len(pieces), pieces)(self.vertices)
        homes = Gather(self.comm, len(pieces), self.at_corners(pieces)[:, 0])
        cones = homes.scatter_reverse(np.linalg.det(self.at_corners(offsets)) / 6)
        return np.bincount(homes.asked, cones, len(pieces)).astype(float)


def are_near(scan: Scan, margin: float, points: Floats) -> Mask:
    """Mark the points within a margin of all that `within_scan` might keep."""
    near = Neighbourhoods.of(scan.tree, 1, points)
    spacings = near.halo.extend(scan.spacings)[near.members[:, 0]]
    return near.distances[:, 0] < margin + 2 * _WIDEST_GAP * spacings


def share_without_mesh(mesh: Mesh, scan: Scan, cell: float) -> float:
    """Return the share of the scan's points that no vertex is near, from a sample."""
    rows = scan.tree.sample(_SAMPLE)
    near = Neighbourhoods.of(
        ClusterTree.sort(mesh.comm, mesh.vertices)[0], 1, scan.tree.points[rows]
    )
    is_bare = near.distances[:, 0] > _WIDEST_GAP * np.maximum(cell, scan.spacings[rows])
    bare, total = reduce_sum(mesh.comm, [is_bare.sum(), len(rows)])
    return float(bare / total)


def within_scan(mesh: Mesh, scan: Scan) -> Mesh:
    """Remove the caps of holes, and all that lies beyond the scan's boundary."""
    tree, sorting = ClusterTree.sort(mesh.comm, mesh.vertices, scan.tree.partition)
    near = Neighbourhoods.of(scan.tree, PATCH, tree.points)
    spacings = near.halo.extend(scan.spacings)[near.members].mean(axis=1)
    is_near = near.distances[:, 0] < _WIDEST_GAP * spacings
    # Around a tip or a rim the points lie to one side too, but there their normals diverge.
    normals, shifts = np.zeros((2, len(tree.points), 3))
    all_normals = near.halo.extend(scan.normals)
    for column in near.members.T:
        normals += all_normals[column] / near.members.shape[1]
        shifts += (near.points[column] - tree.points) / near.members.shape[1]
    is_beyond = (
        np.linalg.norm(np.cross(shifts, normals), axis=1) > _OFF_CENTRE * near.distances[:, -1]
    )
    return mesh.restricted(sorting.backward(is_near & ~is_beyond))


def without_fragments(mesh: Mesh, scan: Scan) -> tuple[Mesh, int, int]:
    """Remove the pieces that too few points support. Also count those kept and removed."""
    comm, pieces = mesh.comm, mesh.pieces()
    is_root = pieces == first_row(comm, len(pieces)) + np.arange(len(pieces))
    if (count := reduce_sum(comm, is_root.sum())) <= 1:
        return mesh, count, 0
    tree, sorting = ClusterTree.sort(comm, mesh.vertices, scan.tree.partition)
    near = Neighbourhoods.of(tree, 1, scan.tree.points)
    nearest = near.halo.extend(sorting.forward(pieces))[near.members[:, 0]]
    homes = Gather(comm, len(pieces), nearest)
    counts = np.bincount(homes.asked, minlength=len(pieces))
    firm = np.bincount(homes.asked, homes.scatter_reverse(1.0 * scan.is_firm), len(pieces))
    is_kept = (firm >= _FEWEST_FIRM) | (counts >= _FEWEST)
    # Where two parts nearly touch, the gap between them may be sealed off as a false cavity.
    is_doubtful = (firm < _FIRM_SHARE * counts) & (counts < _MINOR_SHARE * scan.tree.size)
    is_kept &= ~(is_doubtful & (mesh.volumes(pieces) < 0))
    is_kept |= counts == reduce_max(comm, counts.max(initial=0))
    kept = reduce_sum(comm, is_kept.sum())
    return mesh.restricted(Gather(comm, len(pieces), pieces)(is_kept)), kept, count - kept
