"""The recognition of told points, which may have lost digits in a simulator's files."""

import numpy as np

from ...arrays import Floats, Indices
from .runs import Kind, Runs

_ROUNDING = 1e-5  # of a coordinate's size or range, since a simulator may print only six digits


class PointFinder:
    """The planned points of a set of runs, which it follows as the plan grows."""

    def __init__(self, runs: Runs) -> None:
        self._runs, self._known = runs, 0
        self._numbers: dict[int, int] = {}  # by a point's hash, which takes less room than it does

    def numbers(self, points: Floats) -> Indices:
        """Return the number of the run at each point, or −1."""
        runs = self._runs
        new = np.arange(self._known, len(runs))
        self._numbers |= zip(_hashes(runs.points(new)), new.tolist(), strict=True)
        self._known = len(runs)
        numbers = self._looked_up(points)
        if len(rest := np.flatnonzero(numbers < 0)) and len(runs):
            numbers[rest] = self._of_rounded(points[rest])
        return numbers

    def _looked_up(self, points: Floats) -> Indices:
        return np.array([self._numbers.get(key, -1) for key in _hashes(points)], np.intp)

    def _of_rounded(self, points: Floats) -> Indices:
        runs = self._runs
        widths = np.ptp(runs.domain.box, axis=0)
        allowed = np.minimum(_ROUNDING * np.maximum(np.abs(points), widths), widths / 100)
        nodes = runs.domain.nodes(runs.grid.first(len(runs.grid)).node_counts)
        snapped = np.column_stack(list(map(_nearest, nodes, points.T)))
        numbers = np.where(
            (np.abs(snapped - points) <= allowed).all(axis=1), self._looked_up(snapped), -1
        )
        distances = np.where(numbers < 0, 1, np.abs((snapped - points) / allowed).max(axis=1))
        random = np.flatnonzero(runs.steps[:, 0] < Kind.ORIGIN)
        if len(random):
            from scipy.spatial import cKDTree

            candidates = runs.points(random)
            tree = cKDTree(candidates / widths)
            nearest = tree.query(points / widths, p=np.inf, distance_upper_bound=0.01)[1] % len(
                random
            )
            is_nearer = np.abs((candidates[nearest] - points) / allowed).max(axis=1) < distances
            numbers[is_nearer] = random[nearest[is_nearer]]
        return numbers


def _hashes(points: Floats) -> list[int]:
    return [hash(row.tobytes()) for row in points + 0.0]  # the sum turns −0 into 0


def _nearest(nodes: Floats, x: Floats) -> Floats:
    nodes = np.sort(nodes)
    return nodes[np.searchsorted((nodes[1:] + nodes[:-1]) / 2, x)]
