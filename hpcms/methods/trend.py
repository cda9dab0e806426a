"""The trend, or drift: a polynomial that is subtracted before the kernels fit the residual.

It is fitted once by least squares, not jointly with the kernels as in universal kriging.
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
        comm, on_sphere = sites.comm, embedding.lonlat
        offset = np.zeros(values.shape[1])
        centre = sites.partition.bounds.mean(axis=0)
        slope = np.zeros((len(centre), len(offset)))
        if weights is not None:
            weights = weights / (reduce_sum(comm, weights.sum()) / sites.size)
        counts = np.ones(len(values)) if weights is None else weights
        if kind is not None:
            offset = reduce_sum(comm, (counts / sites.size) @ values)
        if kind == "linear" and (diameter := sites.partition.diameter):
            units = np.full(len(centre), diameter)
            if on_sphere and not thinnest:
                units = extents_of(sites.partition.bounds, on_sphere)
            relative = (sites.points - centre) / units
            mean = reduce_sum(comm, counts @ relative) / sites.size
            relative -= mean
            to_given = to_given_units(units, embedding.inverse_metric, on_sphere)
            sample = sites.sample(WIDTH_SAMPLE)
            slope = Regression(
                comm, relative, values - offset, sites.size, sample, to_given, on_sphere, weights
            ).slope(thinnest)
            offset -= mean @ slope
            slope /= units[:, None]
        return cls(offset, centre, slope)

    def __call__(self, points: Floats) -> Floats:
        # Column by column, NumPy's inner loop runs along the many rows and not along the few axes.
        return self.offset + np.subtract(points, self.centre, order="F") @ self.slope

    def described(self) -> dict[str, Any]:
        return {name: array.tolist() for name, array in vars(self).items()}

    @classmethod
    def from_description(cls, description: dict[str, Any]) -> "Trend":
        return cls(**{name: np.array(numbers, float) for name, numbers in description.items()})
