"""The least-squares slope of a linear trend, in the directions in which the data determine it."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Indices, Mask
from ..parallel import Comm, allgather_rows, bounds_of, reduce_sum

# Two ratios of the cloud's width to its length. Below the first, the normal equations have a
# condition number above 1e12, and no slope is fitted across the cloud. Below the second, the cloud
# is called thin, and what is fitted across it needs evidence, since it is extrapolated far.
_THINNEST, THIN = 1e-6, 0.25
_SIGNIFICANCE = 1e-4  # roughly a p-value; it is strict, since a false slope is extrapolated
_EXACT = 1e-8  # the unexplained fraction of the variance, for data that are linear to four digits
_FILLED = 0.25  # the ratio in `_fills_width` is near 1 for a filled strip, and near 0 for a curve
WIDTH_SAMPLE = 400  # sites that `_fills_width` compares in all pairs, at a quadratic cost


@dataclass(frozen=True, eq=False)
class Regression:
    """A linear regression of (n, m) values on (n, d) points, whose weighted means are zero.

    Attributes
    ----------
    size : int
        The number of points on all ranks.
    sample : ndarray
        This rank's rows of a sample of at most `WIDTH_SAMPLE` points.
    to_given : ndarray, shape (d, d), or None
        The matrix that takes the points back to the caller's units, if they were rescaled.
    on_sphere : bool
        Whether the first three coordinates are those of a sphere, and the others heights or times.
    weights : ndarray, shape (n,), or None
        The weights of the points, whose mean over all ranks is 1. None stands for ones.
    """

    comm: Comm
    points: Floats
    values: Floats
    size: int
    sample: Indices
    to_given: Floats | None = None
    on_sphere: bool = False
    weights: Floats | None = None

    def slope(self, thinnest: float | None = None) -> Floats:
        """Return the (d, m) slope, which is zero in unresolved directions. Collective.

        `thinnest` is as in `Trend.fit`.
        """
        axes, slopes, _ = self._fitted(thinnest)
        return axes @ slopes

    def free_axes(self) -> Floats:
        """Return the (d, k) axes along which the sites alone determine a slope. Collective.

        They are the wide axes, and the thin ones whose width is filled and whose slopes are kept.
        """
        axes, slopes, is_thin = self._fitted(None)
        sample = allgather_rows(self.comm, self.points[self.sample] @ axes)
        is_free = ~is_thin
        is_free[is_thin] = _fills_width(sample[:, ~is_thin], sample[:, is_thin])
        return axes[:, is_free & (~is_thin | slopes.all(axis=1))]

    def _fitted(self, thinnest: float | None) -> tuple[Floats, Floats, Mask]:
        """Return the principal axes, the slopes along them, and which axes are thin."""
        comm, points = self.comm, self.points
        scatter, axes = np.linalg.eigh(reduce_sum(comm, self._weighted(points).T @ points))
        is_spread = scatter > (thinnest or _THINNEST) ** 2 * scatter[-1]
        scatter, axes = scatter[is_spread], axes[:, is_spread]
        is_wide = scatter >= THIN**2 * scatter[-1]
        if self.to_given is not None and not thinnest:
            scatter[is_wide], axes[:, is_wide] = _as_given(
                scatter[is_wide], axes[:, is_wide], self.to_given
            )
        slopes = np.zeros((len(scatter), self.values.shape[1]))
        # One step of iterative refinement recovers the digits that the normal equations lose.
        for _ in range(2):
            residual = self._weighted(self.values - points @ (axes @ slopes))
            slopes += axes.T @ reduce_sum(comm, points.T @ residual) / scatter[:, None]
        if (is_thin := scatter < THIN**2 * scatter[-1]).any() and not thinnest:
            # Heights follow the terrain, and so fill no width, but their lapse rate is real.
            is_height = is_wide & self.on_sphere
            slopes[is_thin] *= self._is_resolved(axes, slopes, scatter, is_thin, is_height)
        return axes, slopes, is_thin

    def _weighted(self, rows: Floats) -> Floats:
        return rows if self.weights is None else rows * self.weights[:, None]

    def _is_resolved(
        self, axes: Floats, slopes: Floats, scatter: Floats, is_thin: Mask, is_height: Mask
    ) -> Mask:
        """Decide, for each thin axis and each column, whether to keep the slope along it.

        A slope is kept if it is harmless: over the cloud's length, it changes the value by no more
        than the values' range. It is also kept if it is statistically significant, and either the
        data are linear or the sites fill the cloud's width. Significance rejects slopes that come
        from rounded coordinates, and the test of the width those from the bend of a track.
        """
        comm, points = self.comm, self.points @ axes
        ranges = np.ptp(bounds_of(comm, self.values), axis=0)
        ranges = np.where(ranges > 0, ranges, 1.0)
        squares = self._weighted(np.square((self.values - points @ slopes) / ranges))
        rss = reduce_sum(comm, squares.sum(axis=0))
        slopes = slopes[is_thin] / ranges
        explained = slopes**2 * scatter[is_thin, None]
        unexplained = rss / np.maximum(rss + explained, 1e-300)  # constant values give 0 / 0
        freedom = self.size - 1 - len(scatter)
        is_significant = unexplained ** (max(freedom, 0) / 2) < _SIGNIFICANCE
        sample = allgather_rows(comm, points[self.sample])
        is_filled = _fills_width(sample[:, ~is_thin], sample[:, is_thin]) | is_height[is_thin]
        length = np.ptp(bounds_of(comm, points[:, -1:]))
        is_harmless = np.abs(slopes) * length <= 1
        return is_harmless | (is_significant & (is_filled[:, None] | (unexplained < _EXACT)))


def to_given_units(units: Floats, inverse_metric: Floats | None, on_sphere: bool) -> Floats | None:
    """Return `Regression.to_given` for points that were embedded and then divided by `units`.

    `inverse_metric` undoes the rescaling, if there was any. Long heights do not make a sphere thin.
    """
    if inverse_metric is None and np.ptp(units) == 0:
        return None
    matrix = np.diag(units) if inverse_metric is None else units[:, None] * inverse_metric
    if on_sphere:
        matrix /= np.maximum(np.linalg.norm(matrix, axis=0) / matrix[0, 0], 1)
    return matrix


def _fills_width(along: Floats, across: Floats) -> Mask:
    """Decide, for each column of `across`, whether a sample of sites fills the cloud's width.

    Each site is paired with its nearest neighbour in the centred coordinates `along`. The mean
    square step across the cloud within these pairs is compared with that between any two sites,
    which is twice the variance.
    """
    squares = np.square(along).sum(axis=1) - 2 * along @ along.T
    np.fill_diagonal(squares, np.inf)
    steps = across - across[squares.argmin(axis=1)]
    return np.square(steps).mean(axis=0) > 2 * _FILLED * across.var(axis=0)


def _as_given(scatter: Floats, axes: Floats, to_given: Floats) -> tuple[Floats, Floats]:
    """Recombine principal axes into those that the cloud has in the caller's units.

    The coordinates along the new axes are still uncorrelated, and their scatter, which ascends, has
    the caller's proportions. So a direction that only rescaling has made wide is thin again.
    """
    deviations = np.sqrt(scatter)
    turn, widths, _ = np.linalg.svd((axes * deviations).T @ to_given, full_matrices=False)
    widths = deviations[-1] * np.maximum(widths[::-1] / widths[0], np.finfo(float).eps)
    return widths**2, (axes / deviations) @ turn[:, ::-1] * widths
