"""Nested point sets. Each lists its points in the order of the levels that add them.

See Griebel, Harbrecht and Multerer, "Kernel interpolation on sparse grids": algorithm 1 for the
subsets of a cloud, and sections 5.2 and 5.3 for the dyadic grids.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cache
from math import inf

import numpy as np

from ...arrays import Floats, Indices


class Levels(ABC):
    """The nested point sets of one factor.

    Attributes
    ----------
    bounds : ndarray of shape (2, d)
        The corners of a box around all levels.
    """

    bounds: Floats

    @abstractmethod
    def depth(self, wanted: int) -> int:
        """Return the wanted level if it exists, or else the finest level."""

    @abstractmethod
    def size(self, level: int) -> int: ...

    @abstractmethod
    def points(self, level: int) -> Floats:
        """Return a level's points, starting with those of the level before."""

    def sites(self, count: int) -> Floats:
        """Return `count` points, spread evenly over the region that the levels sample."""
        return sites_in_box(self.bounds, count)


class ListedLevels(Levels):
    def __init__(self, points: Floats, sizes: Sequence[int]) -> None:
        self._points, self._sizes = points, list(sizes)
        self.bounds = np.stack([points.min(axis=0), points.max(axis=0)])

    @classmethod
    def of_sets(cls, sets: Sequence[Floats]) -> "ListedLevels":
        """Check that the sets are nested. Points that differ by rounding alone count as equal."""
        from scipy.spatial import cKDTree  # slow to import

        known = sets[0][:0]
        for level, points in enumerate(sets):
            tree, rounding = cKDTree(points), 8 * np.spacing(np.abs(points).max())  # a few ulps
            if len(repeats := tree.query_pairs(rounding, output_type="ndarray")):
                raise ValueError(f"level {level} has the point {points[repeats[0, 0]]} twice")
            distances, rows = tree.query(known)
            if (lost := np.flatnonzero(distances > rounding)).size:
                raise ValueError(
                    f"the levels are not nested: level {level} lacks {len(lost):,} points of level "
                    f"{level - 1}, such as {known[lost[0]]}"
                )
            if len(points) == len(known):
                raise ValueError(f"level {level} adds no point to level {level - 1}")
            known = np.concatenate([known, np.delete(points, rows, axis=0)])
        return cls(known, [len(points) for points in sets])

    def depth(self, wanted: int) -> int:
        return min(wanted, len(self._sizes) - 1)

    def size(self, level: int) -> int:
        return self._sizes[level]

    def points(self, level: int) -> Floats:
        return self._points[: self._sizes[level]]

    def sites(self, count: int) -> Floats:
        return _sites_among(self._points[np.argsort(self._points[:, 0], kind="stable")], count)


class DyadicLevels(Levels):
    """Regular grids, in which level j cuts each side of a box into 2^(j+1) equal steps."""

    def __init__(self, bounds: Floats, has_boundary: bool) -> None:
        self.bounds, self._has_boundary = bounds, has_boundary

    def depth(self, wanted: int) -> int:
        return wanted

    def size(self, level: int) -> int:
        return (2 ** (level + 1) + (1 if self._has_boundary else -1)) ** self.bounds.shape[1]

    def points(self, level: int) -> Floats:
        lower, upper = self.bounds
        parts = []
        for coarser in range(level + 1):
            steps = 2 ** (coarser + 1)
            axis = np.arange(steps + 1) if self._has_boundary else np.arange(1, steps)
            positions = np.stack(np.meshgrid(*[axis] * len(lower), indexing="ij"), axis=-1)
            positions = positions.reshape(-1, len(lower))
            parts.append(positions[(positions % 2).any(axis=1) | (coarser == 0)] / steps)
        fractions = np.concatenate(parts)
        return lower * (1 - fractions) + upper * fractions


class CloudLevels(Levels):
    """Subsets of a cloud, which are selected on demand.

    Level j cuts the cloud's box into 2^j parts along each axis. From each cell it adds the unused
    point that is nearest to the centre.
    """

    def __init__(self, points: Floats) -> None:
        ordered = points[np.lexsort(points.T[::-1])]
        self._unused = self.cloud = ordered[_run_starts(ordered)]
        self._added: list[Floats] = []
        self.bounds = np.stack([points.min(axis=0), points.max(axis=0)])

    def depth(self, wanted: int) -> int:
        while len(self._added) <= wanted and len(self._unused):
            self._add_level()
        return min(wanted, len(self._added) - 1)

    def size(self, level: int) -> int:
        return sum(map(len, self._added[: self.depth(level) + 1]))

    def points(self, level: int) -> Floats:
        return np.concatenate(self._added[: self.depth(level) + 1])

    def sites(self, count: int) -> Floats:
        return _sites_among(self.cloud, count)

    def _add_level(self) -> None:
        parts, (lower, upper) = 2.0 ** len(self._added), self.bounds
        sides = (upper - lower) / parts
        positions = (self._unused - lower) / np.where(sides > 0, sides, inf)
        cells = np.minimum(np.floor(positions), parts - 1)
        order = np.lexsort(cells.T[::-1])
        squares = np.square((positions - cells - 0.5) * sides).sum(axis=1)[order]
        starts = _run_starts(cells[order])
        least = np.minimum.reduceat(squares, starts).repeat(np.diff(starts, append=len(order)))
        nearest = np.flatnonzero(squares == least)
        chosen = order[nearest[np.searchsorted(nearest, starts)]]
        self._added.append(self._unused[chosen])
        self._unused = np.delete(self._unused, chosen, axis=0)


def sites_in_box(box: Floats, count: int) -> Floats:
    """Return evenly spread points, ascending in their first coordinate, and on no dyadic grid."""
    return box[0] + (box[1] - box[0]) * _sites_in_unit_box(box.shape[1], count)


@cache
def _sites_in_unit_box(dim: int, count: int) -> Floats:
    steps, ratio = np.arange(count), 2.0
    for _ in range(30):  # this converges to the generalised golden ratio, for a low discrepancy
        ratio = (1 + ratio) ** (1 / (dim + 1))
    fractions = (0.5 + np.outer(steps, ratio ** -np.arange(1.0, dim + 1))) % 1
    fractions[:, 0] = (steps + fractions[:, 0]) / count
    return fractions


def _sites_among(ordered: Floats, count: int) -> Floats:
    rows = sites_in_box(np.array([[0.0], [len(ordered)]]), count)[:, 0]
    return ordered[rows.astype(np.intp)]


def _run_starts(rows: Floats) -> Indices:
    """Return the first row of each group of equal, consecutive rows."""
    return np.flatnonzero(np.append(True, (rows[1:] != rows[:-1]).any(axis=1)))
