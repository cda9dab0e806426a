"""The polynomial that is taken out of the data before the kernels fit the rest."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Floats, Mask
from ..geometry import ClusterTree
from ..parallel import Comm, bounds_of, gather_everywhere, reduce_sum
from .rescaling import extents_of

TRENDS = ("linear", "constant", None)

# Widths of the cloud, over its length. Across the first, the normal equations give no slope. Up to
# the second, a slope must earn its place, since it reaches far beyond the data.
_THINNEST, _THIN = 1e-6, 0.25
_CHANCE = 1e-4  # that values which do not depend on a direction seem to
_EXACT = 1e-8  # the part of the variance that is left of data which are linear
_FILLED = 0.25  # the mean square step between neighbours, over that between any two sites
_SAMPLE = 400


@dataclass(frozen=True, eq=False)
class Trend:
    """x ↦ offset + (x - centre) @ slope, with shapes (m,), (d,) and (d, m)."""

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
        """Least squares, level in any direction that the data do not resolve. Collective.

        Args:
            on_sphere: whether the first three coordinates are those of a sphere. The others are
                then in units of their own, so their extents say nothing of the cloud's shape.
            thinnest: take the slope in just those directions in which the cloud is this wide.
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
    """Shape (d, m), for points and values whose means are zero."""
    comm = sites.comm
    scatter, axes = np.linalg.eigh(reduce_sum(comm, points.T @ points))
    is_spread = scatter > (thinnest or _THINNEST) ** 2 * scatter[-1]
    scatter, axes = scatter[is_spread], axes[:, is_spread]
    slopes = np.zeros((len(scatter), values.shape[1]))
    # The second pass recovers the digits that the normal equations lose.
    for _ in range(2):
        left = values - points @ (axes @ slopes)
        slopes += axes.T @ reduce_sum(comm, points.T @ left) / scatter[:, None]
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
    """For each thin principal axis and each column, whether the slope along it can be trusted.

    It can if it is too small to matter, or if it is more than chance and the data are linear or
    fill the cloud's width. Rounding passes for no slope, and a track's bend fills no width.
    """
    comm, ranges = sites.comm, np.ptp(bounds_of(sites.comm, values), axis=0)
    ranges = np.where(ranges > 0, ranges, 1.0)
    left = reduce_sum(comm, np.square((values - points @ slopes) / ranges).sum(axis=0))
    slopes = slopes[is_thin] / ranges
    explained = slopes**2 * scatter[is_thin, None]
    unexplained = left / np.maximum(left + explained, 1e-300)
    freedom = sites.size - 1 - len(scatter)
    is_significant = unexplained ** (max(freedom, 0) / 2) < _CHANCE
    is_filled = _fills_width(comm, points[sites.sample(_SAMPLE)], is_thin)[:, None]
    length = np.ptp(bounds_of(comm, points[:, -1:]))
    is_harmless = np.abs(slopes) * length <= 1
    return is_harmless | (is_significant & (is_filled | (unexplained < _EXACT)))


def _fills_width(comm: Comm, sample: Floats, is_thin: Mask) -> Mask:
    """For each thin axis, whether sites that are neighbours along the others differ across it."""
    sample = gather_everywhere(comm, sample)
    along, across = sample[:, ~is_thin], sample[:, is_thin]
    squares = np.square(along).sum(axis=1) - 2 * along @ along.T
    np.fill_diagonal(squares, np.inf)
    steps = across - across[squares.argmin(axis=1)]
    return np.square(steps).mean(axis=0) > 2 * _FILLED * across.var(axis=0)
