"""What a model remembers of the form of its data."""

from dataclasses import asdict, dataclass
from math import prod
from typing import Any

import numpy as np

from ..arrays import Floats, Mask
from ..inputs import Shape
from ..parallel import Comm, bounds_of
from .embedding import Embedding
from .observations import Observations


@dataclass(frozen=True)
class Layout:
    """The coordinates and values as the caller sees them.

    Attributes:
        value_shape: the shape of the value at one point.
        coordinate_names, value_names: the columns' names, if the data had any.
        bounds: the lower and the upper corner of the box around the data. With longitudes, it is
            the narrower of the boxes in -180 to 180 and in 0 to 360.
    """

    embedding: Embedding
    value_shape: Shape
    coordinate_names: list[str] | None
    value_names: list[str] | None
    bounds: list[list[float]]

    @classmethod
    def of(cls, comm: Comm, table: Observations, embedding: Embedding) -> "Layout":
        """Collective."""
        bounds = bounds_of(comm, table.points)
        if embedding.lonlat:
            bounds[:, 0] = _longitude_range(comm, table.points[:, :1], bounds[:, 0])
        return cls(embedding, table.value_shape, *table.names, bounds.tolist())

    def contains(self, points: Floats) -> Mask:
        """Which points lie in the box around the data."""
        lower, upper = np.array(self.bounds)
        offsets = points - lower
        if self.embedding.lonlat:
            offsets[:, 0] %= 360
        return ((offsets >= 0) & (offsets <= upper - lower)).all(axis=1)

    @property
    def dim(self) -> int:
        return self.embedding.dim

    @property
    def columns(self) -> int:
        return prod(self.value_shape)

    @property
    def coordinate_labels(self) -> list[str]:
        """The names, or customary ones."""
        usual = ["longitude", "latitude", "z"] if self.embedding.lonlat else ["x", "y", "z"]
        numbered = [f"x{number + 1}" for number in range(self.dim)]
        return self.coordinate_names or (usual[: self.dim] if self.dim <= 3 else numbered)

    @property
    def value_labels(self) -> list[str]:
        indices = np.ndindex(self.value_shape)
        return self.value_names or ["value" + "".join(f"_{i + 1}" for i in at) for at in indices]

    def described(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_description(cls, description: dict[str, Any]) -> "Layout":
        parts = {
            "embedding": Embedding(**description["embedding"]),
            "value_shape": tuple(description["value_shape"]),
        }
        return cls(**{**description, **parts})


def _longitude_range(comm: Comm, longitudes: Floats, as_given: Floats) -> Floats:
    """A survey across the date line or Greenwich should not get a box around the globe."""
    if np.ptp(as_given) <= 180:
        return as_given
    wrapped = [bounds_of(comm, (longitudes + turn) % 360 - turn)[:, 0] for turn in (0, 180)]
    narrowest = min(wrapped, key=np.ptp)
    return narrowest if np.ptp(narrowest) < 0.9 * np.ptp(as_given) else as_given
