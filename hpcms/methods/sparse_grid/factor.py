"""One factor of a product domain."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...arrays import Floats
from ...inputs import checked_kernel, checked_points, require_whole
from ...kernels import Kernel
from ...parallel import local_call, self_comm
from .levels import CloudLevels, DyadicLevels, Levels, ListedLevels, sites_in_box


class Factor:
    """Nested point sets in a few of the variables, with their kernel. Each rank has all of them.

    Args:
        levels: point sets of shape (n_j, d), coarse first, each within the next.
        dimension: that of the region, for the weight rules, if it is less than d: 2 for a surface.
        bounds: the (lowest, highest) of each coordinate, if the region is a box to integrate over.
    """

    @local_call
    def __init__(
        self,
        levels: Iterable[ArrayLike],
        kernel: Kernel,
        *,
        dimension: int | None = None,
        bounds: ArrayLike | None = None,
    ) -> None:
        if not isinstance(levels, Iterable) or not (sets := list(map(_checked, levels))):
            raise ValueError("levels must be a list of point sets, coarse first")
        if len({points.shape[1] for points in sets}) > 1:
            raise ValueError("the levels differ in their number of coordinates")
        self._set(ListedLevels.of_sets(sets), kernel, dimension, bounds)

    @classmethod
    def dyadic(
        cls, kernel: Kernel, bounds: ArrayLike = (0.0, 1.0), *, boundary: bool = False
    ) -> "Factor":
        """Grids of any depth on a box: level j has 2^(j+1) - 1 inner points along each axis.

        Args:
            bounds: (lowest, highest), or such a pair for each coordinate.
            boundary: whether the grids also have the points on the box's faces.
        """
        return cls._of(DyadicLevels(_checked_box(bounds), bool(boundary)), kernel, None, bounds)

    @classmethod
    @local_call
    def from_cloud(
        cls,
        points: ArrayLike,
        kernel: Kernel,
        *,
        dimension: int | None = None,
        bounds: ArrayLike | None = None,
    ) -> "Factor":
        """Even subsets of any (n, d) points: level j adds one from each cell of 2^j to a side."""
        return cls._of(CloudLevels(_checked(points)), kernel, dimension, bounds)

    @local_call
    def points(self, level: int) -> Floats:
        """Those of one level, with each lower level's first."""
        self._require_depth(require_whole("level", level, 0), "the factor")
        return self._levels.points(level).copy()

    def __repr__(self) -> str:
        return f"<Factor of {self._dim} coordinates with {self.kernel}>"

    @property
    def _dim(self) -> int:
        return self._levels.bounds.shape[1]

    @classmethod
    def _of(cls, levels: Levels, kernel: Kernel, dimension: int | None, bounds: Any) -> "Factor":
        factor = cls.__new__(cls)
        factor._set(levels, kernel, dimension, bounds)
        return factor

    def _set(self, levels: Levels, kernel: Kernel, dimension: int | None, bounds: Any) -> None:
        self._levels, self.kernel = levels, checked_kernel(kernel)
        self.dimension = (
            self._dim if dimension is None else require_whole("dimension", dimension, 1)
        )
        if self.dimension > self._dim:
            raise ValueError(
                f"dimension is {dimension}, and the points have {self._dim} coordinates"
            )
        self._box = box = None if bounds is None else _checked_box(bounds)
        if box is not None and box.shape[1] != self._dim:
            raise ValueError(f"bounds must have a pair for each of {self._dim} coordinates")

    def _sites(self, count: int) -> Floats:
        """Return points that stand for the region, ascending in their first coordinate."""
        return self._levels.sites(count) if self._box is None else sites_in_box(self._box, count)

    def _require_depth(self, level: int, name: str) -> None:
        if (last := self._levels.depth(level)) < level:
            raise ValueError(
                f"{name} has levels up to {last}, with {self._levels.size(last):,} points, "
                f"and level {level} is needed"
            )


def _checked(points: Any) -> Floats:
    return checked_points(self_comm(), points).copy()


def _checked_box(bounds: Any) -> Floats:
    """(2, d)."""
    try:
        pairs = np.atleast_2d(np.array(bounds, float))
    except (TypeError, ValueError):
        pairs = np.empty((0, 0))
    is_valid = pairs.shape[1:] == (2,) and pairs.size and np.isfinite(pairs).all()
    if not (is_valid and (pairs[:, 0] < pairs[:, 1]).all()):
        raise ValueError(f"bounds must be (lowest, highest) for each coordinate, not {bounds!r}")
    return pairs.T.copy()
