"""One factor of a product domain, with its nested point sets and its kernel."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...arrays import Floats
from ...inputs import checked_kernel, checked_points, require_integer
from ...kernels import Kernel
from ...parallel import local_call, self_comm
from .levels import CloudLevels, DyadicLevels, Levels, ListedLevels, sites_in_box


class Factor:
    """Nested point sets X_0 ⊂ X_1 ⊂ … in a few of the variables, with their kernel.

    A `SparseGridInterpolator` takes the product of several factors. Every rank holds all points of
    a factor, and all calls on a factor are local.

    Parameters
    ----------
    levels : iterable of array_like of shape (n_j, d)
        The point sets, coarsest first. Each contains the one before, in any order of the rows.
    kernel : Wendland, Matern or Gaussian
        The radial basis function, with its length scale in the units of these coordinates.
    dimension : int, optional
        The region's intrinsic dimension for the weight rules, such as 2 for a surface. The default
        is d.
    bounds : array_like of shape (d, 2), optional
        The (lowest, highest) value of each coordinate, if the region is a box. Integration needs
        them.

    Raises
    ------
    ValueError
        If the levels are not nested, if one repeats a point or adds none, or if another argument is
        invalid.

    See Also
    --------
    Factor.dyadic : Regular grids on a box.
    Factor.from_cloud : Nested subsets of scattered points.

    References
    ----------
    Griebel, Harbrecht and Multerer, "Kernel interpolation on sparse grids", section 2.3.

    Examples
    --------
    >>> from hpcms import Factor, Matern
    >>> factor = Factor([[0.5], [0.0, 0.5, 1.0]], Matern(1.5))
    >>> factor.points(1).ravel().tolist()
    [0.5, 0.0, 1.0]
    >>> len(Factor.dyadic(Matern(1.5), [(0, 1), (0, 2)]).points(2))
    49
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
        """Make regular grids of any depth on a box. Local.

        Level j cuts each side into 2^(j+1) equal steps, so it has 2^(j+1) - 1 interior points along
        each axis.

        Parameters
        ----------
        kernel : Wendland, Matern or Gaussian
            The radial basis function.
        bounds : array_like of shape (2,) or (d, 2), default (0.0, 1.0)
            The (lowest, highest) value of one coordinate, or such a pair for each.
        boundary : bool, default False
            Whether the grids include the points on the faces of the box.

        Returns
        -------
        Factor
            A factor that generates its levels on demand.

        Raises
        ------
        ValueError
            If the bounds are not finite, ascending pairs, or `kernel` is not a kernel.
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
        """Make nested, evenly spread subsets of scattered points. Local.

        Level j cuts the bounding box into 2^j parts along each axis. From each cell it adds the
        unused point that is nearest to the centre. The levels end when all points are used.

        Parameters
        ----------
        points : array_like of shape (n, d)
            The whole cloud, which every rank passes. A repeated point counts once.
        kernel : Wendland, Matern or Gaussian
            The radial basis function.
        dimension : int, optional
            The region's intrinsic dimension for the weight rules. The default is d.
        bounds : array_like of shape (d, 2), optional
            The (lowest, highest) value of each coordinate, if the region is a box.

        Returns
        -------
        Factor
            A factor that selects its levels on demand.

        Raises
        ------
        ValueError
            If there are no points, a coordinate is not finite, or another argument is invalid.

        References
        ----------
        Griebel, Harbrecht and Multerer, "Kernel interpolation on sparse grids", algorithm 1.
        """
        return cls._of(CloudLevels(_checked(points)), kernel, dimension, bounds)

    @local_call
    def points(self, level: int) -> Floats:
        """Return the points of one level. Local.

        Parameters
        ----------
        level : int
            The level j, counted from 0.

        Returns
        -------
        ndarray of shape (n_j, d)
            A copy of the points, which starts with those of level j - 1.

        Raises
        ------
        ValueError
            If the factor has no such level.
        """
        self._require_depth(require_integer("level", level, 0), "the factor")
        return self._levels.points(level).copy()

    def __repr__(self) -> str:
        return f"<Factor of {self._dim} coordinates with {self.kernel}>"

    @property
    def _dim(self) -> int:
        return self._levels.bounds.shape[1]

    @property
    def _extent(self) -> Floats:
        """The two corners of the region's box, or else of the box around the points."""
        return self._levels.bounds if self._box is None else self._box

    @classmethod
    def _of(cls, levels: Levels, kernel: Kernel, dimension: int | None, bounds: Any) -> "Factor":
        factor = cls.__new__(cls)
        factor._set(levels, kernel, dimension, bounds)
        return factor

    def _set(self, levels: Levels, kernel: Kernel, dimension: int | None, bounds: Any) -> None:
        self._levels, self.kernel = levels, checked_kernel(kernel)
        dim = self._dim
        self.dimension = dim if dimension is None else require_integer("dimension", dimension, 1)
        if self.dimension > dim:
            raise ValueError(f"dimension is {dimension}, but the points have {dim} coordinates")
        self._box = box = None if bounds is None else _checked_box(bounds)
        if box is not None and box.shape[1] != dim:
            raise ValueError(f"bounds must have a pair for each of {dim} coordinates")

    def _sites(self, count: int) -> Floats:
        """Return quadrature points for the region, ascending in their first coordinate."""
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
    """Return the lower and the upper corner, as an array of shape (2, d)."""
    try:
        pairs = np.atleast_2d(np.array(bounds, float))
    except (TypeError, ValueError):
        pairs = np.empty((0, 0))
    is_valid = pairs.shape[1:] == (2,) and pairs.size and np.isfinite(pairs).all()
    if not (is_valid and (pairs[:, 0] < pairs[:, 1]).all()):
        raise ValueError(f"bounds must be (lowest, highest) for each coordinate, not {bounds!r}")
    return pairs.T.copy()
