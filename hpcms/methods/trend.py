"""The trend, or drift: a polynomial that is subtracted before the kernels fit the residual.

It is fitted by least squares. Universal kriging then corrects it jointly with the kernels.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Floats
from ..geometry import ClusterTree
from ..parallel import reduce_sum
from .embedding import Embedding
from .rescaling import extents_of
from .slopes import WIDTH_SAMPLE, Regression, to_given_units

TRENDS = ("linear", "constant", None)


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
        embedding: Embedding,
        thinnest: float | None = None,
        weights: Floats | None = None,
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
        embedding : Embedding
            The map that has embedded the sites. A cloud that is thin before it counts as thin. On
            the sphere, further coordinates have units of their own, and say nothing of the shape.
        thinnest : float, optional
            If given, a slope is fitted along exactly those principal axes on which the cloud's
            width, over its length, exceeds this ratio.
        weights : ndarray, shape (n,), optional
            The positive weights of the sites' squared residuals, up to a common factor.
        """
        comm = sites.comm
        offset = np.zeros(values.shape[1])
        centre = sites.partition.bounds.mean(axis=0)
        slope = np.zeros((len(centre), len(offset)))
        if weights is not None:
            weights = weights / (reduce_sum(comm, weights.sum()) / sites.size)
        counts = np.ones(len(values)) if weights is None else weights
        if kind is not None:
            offset = reduce_sum(comm, (counts / sites.size) @ values)
        if kind == "linear" and sites.partition.diameter:
            regression, units, mean = _regression(
                sites, values - offset, embedding, bool(thinnest), weights
            )
            slope = regression.slope(thinnest)
            offset -= mean @ slope
            slope /= units[:, None]
        return cls(offset, centre, slope)

    def __call__(self, points: Floats) -> Floats:
        # Column by column, NumPy's inner loop runs along the many rows and not along the few axes.
        return self.offset + np.subtract(points, self.centre, order="F") @ self.slope

    def plus(self, offset: Floats, centre: Floats, slope: Floats) -> "Trend":
        """Return the sum with another affine map."""
        return Trend(
            self.offset + offset + (self.centre - centre) @ slope, self.centre, self.slope + slope
        )

    def described(self) -> dict[str, Any]:
        return {name: array.tolist() for name, array in vars(self).items()}

    @classmethod
    def from_description(cls, description: dict[str, Any]) -> "Trend":
        return cls(**{name: np.array(numbers, float) for name, numbers in description.items()})


def free_axes(sites: ClusterTree, values: Floats, embedding: Embedding) -> Floats:
    """Return the (d, k) directions in which kriging may fit the linear trend anew. Collective."""
    if not sites.partition.diameter:
        return np.empty((sites.local.dim, 0))
    centred = values - reduce_sum(sites.comm, np.full(len(values), 1 / sites.size) @ values)
    regression, units, _ = _regression(sites, centred, embedding, False, None)
    return regression.free_axes() / units[:, None]


def _regression(
    sites: ClusterTree,
    centred: Floats,
    embedding: Embedding,
    has_one_unit: bool,
    weights: Floats | None,
) -> tuple[Regression, Floats, Floats]:
    """Return the regression on the sites' offsets, with the offsets' units and their mean."""
    comm, bounds, on_sphere = sites.comm, sites.partition.bounds, embedding.lonlat
    units = np.full(sites.local.dim, sites.partition.diameter)
    if on_sphere and not has_one_unit:
        units = extents_of(bounds, on_sphere)
    relative = (sites.points - bounds.mean(axis=0)) / units
    counts = np.ones(len(relative)) if weights is None else weights
    mean = reduce_sum(comm, counts @ relative) / sites.size
    relative -= mean
    to_given = to_given_units(units, embedding.inverse_metric, on_sphere)
    sample = sites.sample(WIDTH_SAMPLE)
    regression = Regression(
        comm, relative, centred, sites.size, sample, to_given, on_sphere, weights
    )
    return regression, units, mean
