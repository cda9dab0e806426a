"""A correction that keeps linear fields exact where the stencils alone cannot.

A target that lies off a curved surface needs the field's slope across it. A stencil could infer
that only from its own slight curvature, and would err by the field's second derivative over it. The
slope of an affine fit to a few anchors, which span the whole surface, costs far smaller weights.
"""

from dataclasses import dataclass

import numpy as np

from ...arrays import Floats, Indices
from ...geometry import ClusterTree
from ...parallel import allgather_rows

_ANCHORS_PER_AXIS = 8  # more spread the correcting loads more widely, but lengthen the matrix rows
_CANDIDATES = 4096  # sampled sites, among which a part of a thousandth is unlikely to be missing
_FLAT = 1e-10  # an extent below this share of the largest is rounding
# Along an axis, a correction adds weights of about the defect over the anchors' extent, and on a
# shallow shell mistakes a bending for a steep slope. So those weights may not exceed the extent
# over the largest one, unless they are as slight as this.
_SLIGHT_WEIGHTS = 1e-3


@dataclass(frozen=True, eq=False)
class Anchors:
    """A few sites that all ranks know.

    Attributes
    ----------
    sites : ndarray of int, shape (k,)
        Their global numbers.
    axes, extents : ndarray, shapes (r, d) and (r,)
        The principal axes along which they spread, and their standard deviations along those.
    slopes : ndarray, shape (r, k)
        The matrix from their values to the slopes of the least-squares affine fit along the axes.
    """

    sites: Indices
    axes: Floats
    extents: Floats
    slopes: Floats

    @classmethod
    def among(cls, tree: ClusterTree) -> "Anchors":
        """Choose sites that are far apart, after each axis is scaled to unit spread. Collective."""
        rows = tree.sample(_CANDIDATES)
        numbers = allgather_rows(tree.comm, tree.numbers[rows])
        points = allgather_rows(tree.comm, tree.points[rows])
        whitened, _, _ = _principal_components(points)
        chosen = _farthest_points(whitened, _ANCHORS_PER_AXIS * (tree.local.dim + 1))
        components, singular_values, axes = _principal_components(points[chosen])
        slopes = (components - components.mean(axis=0)).T / singular_values[:, None]
        extents = singular_values / np.sqrt(len(chosen))
        return tree.comm.bcast(cls(numbers[chosen], axes, extents, slopes))  # ranks may round apart

    def steps_for(self, defects: Floats) -> Floats:
        """Return the parts of the defects along the axes, or 0 where they cannot be corrected."""
        steps = defects @ self.axes.T
        longest = self.extents * np.maximum(_SLIGHT_WEIGHTS, self.extents / self.extents[:1])
        is_near = np.linalg.norm(defects, axis=1) <= self.extents.max(initial=0)
        return np.where((np.abs(steps) <= longest) & is_near[:, None], steps, 0.0)


def _principal_components(points: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the singular value decomposition of the centred points, without flat axes."""
    shifted = points - points[0]
    left, values, axes = np.linalg.svd(shifted - shifted.mean(axis=0), full_matrices=False)
    is_kept = values > _FLAT * values[0]
    return left[:, is_kept], values[is_kept], axes[is_kept]


def _farthest_points(points: Floats, count: int) -> Indices:
    """Choose up to `count` points, each as far as possible from the earlier ones."""
    chosen, distances2 = [], (points**2).sum(axis=1)
    for _ in range(min(count, len(points))):
        chosen.append(distances2.argmax())
        to_last = ((points - points[chosen[-1]]) ** 2).sum(axis=1)
        distances2 = np.minimum(distances2, to_last) if chosen[1:] else to_last
    return np.unique(chosen)
