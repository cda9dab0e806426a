"""The pixels of an orientation map, and what is found from their neighbours.

All functions are collective, and take and return rows in the order of the file.
"""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array, Floats, Indices, Mask
from ...geometry import ClusterTree
from ...geometry.footprints import nearest_to
from ...manifolds import Rotations
from ...parallel import Comm, allgather_rows, first_row, reduce_max, reduce_sum
from ..quasi.region_map import voters_in, winners

_QUERIES_PER_ROUND = 2**16
_CANDIDATES = 13  # they include the adjacent pixels, unless one step is five times the other
_ON_CIRCLE = 0.98  # below 1, to allow for rounded coordinates
_SAMPLE = 1024


@dataclass(frozen=True, eq=False)
class Pixels:
    """Some pixels in a cluster tree, with a row of numbers for each."""

    tree: ClusterTree
    rows: Floats

    @classmethod
    def of(cls, comm: Comm, points: Floats, rows: Array) -> "Pixels":
        return cls(*ClusterTree.build(comm, points, np.ascontiguousarray(rows, float)))

    def around(self, queries: Floats, count: int) -> tuple[Floats, Floats]:
        """Return the distances (n, k) and the rows (n, k, m) of the nearest pixels, in order."""
        tree, count = self.tree, min(count, self.tree.size)
        targets, sorting = ClusterTree.sort(tree.comm, queries, tree.partition)
        found = nearest_to(tree, targets.points, count)
        shape = len(targets.points), count
        distances = np.linalg.norm(found.offsets(), axis=1).reshape(shape)
        order = np.lexsort((found.of_members(tree.numbers).reshape(shape), distances))
        rows = found.of_members(self.rows).reshape(*shape, self.rows.shape[1])
        table = np.take_along_axis(np.dstack([distances, rows]), order[..., None], axis=1)
        table = sorting.backward(table)
        return table[..., 0], table[..., 1:]

    @property
    def step(self) -> float:
        """The median distance between adjacent pixels, or 1 if there is only one."""
        distances, _ = self.around(self.tree.points[self.tree.sample(_SAMPLE)], 2)
        return float(np.median(allgather_rows(self.tree.comm, distances[:, -1]))) or 1.0


def rounds(comm: Comm, rows: Indices) -> list[Indices]:
    """Split the rows into as many parts on each rank, which bounds the memory for neighbours."""
    return np.array_split(rows, 1 + reduce_max(comm, len(rows)) // _QUERIES_PER_ROUND)


def filled_phases(comm: Comm, points: Floats, phases: Indices, reach: float) -> Indices:
    """Give each pixel of phase 0 that of most indexed pixels near it, if one is within reach."""
    is_indexed, filled = phases > 0, phases.copy()
    indexed = Pixels.of(comm, points[is_indexed], phases[is_indexed, None])
    for rows in rounds(comm, np.flatnonzero(~is_indexed)):
        distances, found = indexed.around(points[rows], voters_in(points.shape[1]))
        labels = found[..., 0].astype(np.intp)
        won = labels[np.arange(len(rows)), winners(distances, labels, distances[:, -1])]
        filled[rows] = np.where(distances[:, 0] <= reach * (1 + 1e-6), won, 0)
    return filled


def like_the_measured(
    comm: Comm, manifold: Rotations, points: Floats, measured: Floats, fitted: Floats
) -> Floats:
    """Return the equivalents of the fitted quaternions that are nearest to the measured ones.

    A pixel whose measurement is NaN follows the neighbour that is most like it. So the angles stay
    right for a program that sets the crystal's axes otherwise than the group's symbol says.
    """
    is_measured: Mask = ~np.isnan(measured[:, 0])
    known, models = Pixels.of(comm, points[is_measured], measured[is_measured]), measured.copy()
    for rows in rounds(comm, np.flatnonzero(~is_measured)):
        _, near = known.around(points[rows], voters_in(points.shape[1]))
        gaps = manifold.distance(fitted[rows].repeat(near.shape[1], axis=0), near.reshape(-1, 4))
        models[rows] = near[np.arange(len(rows)), gaps.reshape(near.shape[:2]).argmin(axis=1)]
    return manifold._nearest(models, fitted)


def misorientations(
    manifolds: dict[int, Rotations], phases: Indices, first: Floats, second: Floats
) -> Floats:
    """Return the disorientations in degrees of pairs of quaternions; NaN for phase 0. Local."""
    angles = np.full(len(phases), np.nan)
    for number, manifold in manifolds.items():
        rows = np.flatnonzero(phases == number)
        angles[rows] = np.degrees(manifold.distance(first[rows], second[rows]))
    return angles


def kernel_averages(
    comm: Comm, manifolds: dict[int, Rotations], points: Floats, table: Floats, limit: float
) -> Floats:
    """Return each pixel's mean disorientation to adjacent ones, given its phase and quaternion."""
    pixels, averages = Pixels.of(comm, points, np.c_[table, points]), np.empty(len(points))
    for rows in rounds(comm, np.arange(len(points))):
        distances, near = pixels.around(points[rows], _CANDIDATES)
        near, places = np.dsplit(near, [table.shape[1]])
        # The circle on an adjacent pair has no other pixel in it or on it, as in a Gabriel graph.
        offsets = places - points[rows, None]
        is_hidden = offsets @ offsets.transpose(0, 2, 1) > _ON_CIRCLE * distances[:, None] ** 2
        is_adjacent = (distances > 0) & (is_hidden.sum(axis=2) == 1)
        own, near = table[rows].repeat(near.shape[1], axis=0), near.reshape(-1, table.shape[1])
        is_pair = (near[:, 0] == own[:, 0]) & is_adjacent.ravel()
        angles = misorientations(manifolds, own[:, 0] * is_pair, own[:, 1:], near[:, 1:])
        is_used = (angles := angles.reshape(distances.shape)) < limit
        with np.errstate(invalid="ignore"):
            averages[rows] = np.where(is_used, angles, 0).sum(axis=1) / is_used.sum(axis=1)
    return averages


def median_of(comm: Comm, numbers: Floats) -> float:
    """Return the median of evenly spaced rows among all ranks' numbers."""
    first, total = first_row(comm, len(numbers)), reduce_sum(comm, len(numbers))
    stride = 1 + total // (16 * _SAMPLE)
    return float(np.median(allgather_rows(comm, numbers[-first % stride :: stride])))
