"""The trend, or drift: a polynomial that is subtracted before the kernels fit the residual.

It is fitted once by ordinary least squares, not jointly with the kernels as in universal kriging.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Floats, Mask
from ..geometry import ClusterTree
from ..parallel import Comm, bounds_of, gather_everywhere, reduce_sum
from .rescaling import extents_of

TRENDS = ("linear", "constant", None)

# Two ratios of the cloud's width to its length. Below the first, the normal equations have a
# condition number above 1e12, and no slope is fitted across the cloud. Below the second, such a
# slope must pass `_is_resolved`, since it is extrapolated far beyond the data.
_THINNEST, _THIN = 1e-6, 0.25
_SIGNIFICANCE = 1e-4  # roughly a p-value; it is strict, since a false slope is extrapolated
_EXACT = 1e-8  # the unexplained fraction of the variance, for data that are linear to four digits
_FILLED = 0.25  # the ratio in `_fills_width` is near 1 for a filled strip, and near 0 for a curve
_SAMPLE = 400  # sites that `_fills_width` compares in all pairs, at a quadratic cost


@dataclass(frozen=True, eq=False)
class Trend:
    """The affine map x ↦ offset + (x - centre) @ slope, with shapes (m,), (d,) and (d, m)."""

    offset: Floats
    centre: Floats
    slope: Floats

    @classmethod
    def fit(
        cls,
        kind: str | None,
        sites: ClusterTree,
        values: Floats,
        on_sphere: bool,
        thinnest: float | None = None,
    ) -> "Trend":
        """Fit the trend by least squares, with no slope in unresolved directions. Collective.

        Parameters
        ----------
        kind : {"linear", "constant", None}
            The polynomial. None gives the zero function.
        sites : ClusterTree
            The embedded sites.
        values : ndarray, shape (n, m)
            The values at this rank's sites.
        on_sphere : bool
            Whether the first three coordinates are those of a sphere. The others are then in units
            of their own, so their extents say nothing of the cloud's shape.
        thinnest : float, optional
            If given, a slope is fitted along exactly those principal axes on which the cloud's
            width, over its length, exceeds this ratio.
        """
        comm = sites.comm
        offset = np.zeros(values.shape[1])
        centre = sites.partition.bounds.mean(axis=0)
        slope = np.zeros((len(centre), len(offset)))
        if kind is not None:
            offset = reduce_sum(comm, np.full(len(values), 1 / sites.size) @ values)
        if kind == "linear" and (diameter := sites.partition.diameter):
            units = np.full(len(centre), diameter)
            if on_sphere and not thinnest:
                units = extents_of(sites.partition.bounds, on_sphere)
            relative = (sites.points - centre) / units
            mean = reduce_sum(comm, np.ones(len(values)) @ relative) / sites.size
            relative -= mean
            slope = _slope(sites, relative, values - offset, thinnest)
            offset -= mean @ slope
            slope /= units[:, None]
        return cls(offset, centre, slope)

    def __call__(self, points: Floats) -> Floats:
        return self.offset + (points - self.centre) @ self.slope

    def described(self) -> dict[str, Any]:
        return {name: array.tolist() for name, array in vars(self).items()}

    @classmethod
    def from_description(cls, description: dict[str, Any]) -> "Trend":
        return cls(**{name: np.array(numbers, float) for name, numbers in description.items()})


def _slope(sites: ClusterTree, points: Floats, values: Floats, thinnest: float | None) -> Floats:
    """Return the (d, m) least-squares slope, for points and values whose means are zero."""
    comm = sites.comm
    scatter, axes = np.linalg.eigh(reduce_sum(comm, points.T @ points))
    is_spread = scatter > (thinnest or _THINNEST) ** 2 * scatter[-1]
    scatter, axes = scatter[is_spread], axes[:, is_spread]
    slopes = np.zeros((len(scatter), values.shape[1]))
    # One step of iterative refinement recovers the digits that the normal equations lose.
    for _ in range(2):
        residual = values - points @ (axes @ slopes)
        slopes += axes.T @ reduce_sum(comm, points.T @ residual) / scatter[:, None]
    if not thinnest and (is_thin := scatter < _THIN**2 * scatter[-1]).any():
        slopes[is_thin] *= _is_resolved(sites, points @ axes, values, slopes, scatter, is_thin)
    return axes @ slopes


def _is_resolved(
    sites: ClusterTree,
    points: Floats,
    values: Floats,
    slopes: Floats,
    scatter: Floats,
    is_thin: Mask,
) -> Mask:
    """Decide, for each thin principal axis and each column, whether to keep the slope along it.

    A slope is kept if it is harmless: over the cloud's length, it changes the value by no more than
    the values' range. It is also kept if it is statistically significant, and either the data are
    linear or the sites fill the cloud's width. Significance rejects slopes that come from rounded
    coordinates, and the test of the width those that come from the bend of a track.
    """
    comm, ranges = sites.comm, np.ptp(bounds_of(sites.comm, values), axis=0)
    ranges = np.where(ranges > 0, ranges, 1.0)
    rss = reduce_sum(comm, np.square((values - points @ slopes) / ranges).sum(axis=0))
    slopes = slopes[is_thin] / ranges
    explained = slopes**2 * scatter[is_thin, None]
    unexplained = rss / np.maximum(rss + explained, 1e-300)  # constant values give 0 / 0
    freedom = sites.size - 1 - len(scatter)
    is_significant = unexplained ** (max(freedom, 0) / 2) < _SIGNIFICANCE
    is_filled = _fills_width(comm, points[sites.sample(_SAMPLE)], is_thin)[:, None]
    length = np.ptp(bounds_of(comm, points[:, -1:]))
    is_harmless = np.abs(slopes) * length <= 1
    return is_harmless | (is_significant & (is_filled | (unexplained < _EXACT)))


def _fills_width(comm: Comm, sample: Floats, is_thin: Mask) -> Mask:
    """Decide, for each thin axis, whether the sites fill the cloud's width along it. Collective.

    Each sampled site is paired with its nearest neighbour along the other axes. The mean square
    step across the thin axis within these pairs is compared with that between any two sites, which
    is twice the variance.
    """
    sample = gather_everywhere(comm, sample)
    along, across = sample[:, ~is_thin], sample[:, is_thin]
    squares = np.square(along).sum(axis=1) - 2 * along @ along.T
    np.fill_diagonal(squares, np.inf)
    steps = across - across[squares.argmin(axis=1)]
    return np.square(steps).mean(axis=0) > 2 * _FILLED * across.var(axis=0)
