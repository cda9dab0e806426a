"""What a model remembers of the form of its data."""

from dataclasses import asdict, dataclass
from math import prod
from typing import Any

import numpy as np

from ..arrays import Floats
from ..inputs import Shape, checked_samples, column_names
from ..io.geography import is_latitude
from ..parallel import Comm, bounds_of, collectively, reduce_min
from .embedding import Embedding, Rescale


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
    def of(
        cls, comm: Comm, points: Any, values: Any, lonlat: bool, rescale: Rescale
    ) -> tuple["Layout", Floats, Floats]:
        """Check the data. Also returns the embedded points and the (n, m) values. Collective."""
        names = column_names(points), column_names(values)
        points, values, value_shape = checked_samples(comm, points, values)
        names = comm.bcast(names, root=reduce_min(comm, comm.rank if len(points) else comm.size))
        if lonlat and names[0] and is_latitude(names[0][0]):
            raise ValueError(f"with lonlat, longitude must come before latitude, not {names[0]}")
        embedding = Embedding.choose(comm, points, lonlat, rescale)
        with collectively(comm):
            embedding.require_valid(points)
        bounds = bounds_of(comm, points)
        if lonlat:
            bounds[:, 0] = _longitude_range(comm, points[:, :1], bounds[:, 0])
        layout = cls(
            embedding, value_shape, names[0], names[1], [list(map(float, b)) for b in bounds]
        )
        return layout, embedding(points), values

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
