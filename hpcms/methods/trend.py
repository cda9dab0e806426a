"""The polynomial that is taken out of the data before the kernels fit the rest."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Floats
from ..geometry import ClusterTree
from ..parallel import reduce_sum

TRENDS = ("linear", "constant", None)

# A cloud this much thinner than it is long says nothing about the slope across it.
_THINNEST = 1e-6
# The depth of a cap is only its curvature, and a slope along it would explode far away.
_THINNEST_ON_SPHERE = 0.1


@dataclass(frozen=True, eq=False)
class Trend:
    """x ↦ offset + (x - centre) @ slope, with shapes (m,), (d,) and (d, m)."""

    offset: Floats
    centre: Floats
    slope: Floats

    @classmethod
    def fit(cls, kind: str | None, sites: ClusterTree, values: Floats, on_sphere: bool) -> "Trend":
        """Least squares, level in any direction in which the sites do not spread. Collective."""
        comm = sites.comm
        offset = np.zeros(values.shape[1])
        centre = sites.partition.bounds.mean(axis=0)
        slope = np.zeros((len(centre), len(offset)))
        if kind is not None:
            offset = reduce_sum(comm, np.full(len(values), 1 / sites.size) @ values)
        if kind == "linear" and (diameter := sites.partition.diameter):
            relative = (sites.points - centre) / diameter
            mean = reduce_sum(comm, np.ones(len(values)) @ relative) / sites.size
            relative -= mean
            thinnest = _THINNEST_ON_SPHERE if on_sphere else _THINNEST
            inverse = np.linalg.pinv(reduce_sum(comm, relative.T @ relative), thinnest**2, True)
            # The second pass recovers the digits that the normal equations lose.
            for _ in range(2):
                slope += inverse @ reduce_sum(
                    comm, relative.T @ (values - offset - relative @ slope)
                )
            offset -= mean @ slope
            slope /= diameter
        return cls(offset, centre, slope)

    def __call__(self, points: Floats) -> Floats:
        return self.offset + (points - self.centre) @ self.slope

    def described(self) -> dict[str, Any]:
        return {name: array.tolist() for name, array in vars(self).items()}

    @classmethod
    def from_description(cls, description: dict[str, Any]) -> "Trend":
        return cls(**{name: np.array(numbers, float) for name, numbers in description.items()})
