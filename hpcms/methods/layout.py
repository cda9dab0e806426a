"""The shapes, names and bounding box of the data, as a fitted model remembers them."""

from dataclasses import asdict, dataclass
from math import prod
from typing import Any

import numpy as np

from ..arrays import Floats, Mask
from ..inputs import Shape
from ..parallel import Comm, bounds_of
from .column_order import Names, in_model_order
from .embedding import Embedding
from .observations import Observations


@dataclass(frozen=True)
class Layout:
    """The form of the coordinates and the values, as the caller sees them.

    Attributes
    ----------
    embedding : Embedding
        The map from the caller's coordinates to those in which distances are measured.
    value_shape : tuple of int
        The shape of the value at one point.
    coordinate_names, value_names : list of str, or None
        The names of the columns, if the data had any.
    bounds : list of list of float
        The lower and the upper corner of the data's bounding box. Its longitudes are in -180 to 180
        or in 0 to 360 if that makes it clearly narrower, and otherwise as they were given.
    """

    embedding: Embedding
    value_shape: Shape
    coordinate_names: list[str] | None
    value_names: list[str] | None
    bounds: list[list[float]]

    @classmethod
    def of(cls, comm: Comm, table: Observations, embedding: Embedding) -> "Layout":
        """Return the layout of all ranks' observations. Collective."""
        bounds = bounds_of(comm, table.points)
        if embedding.lonlat:
            bounds[:, 0] = _longitude_range(comm, table.points[:, :1], bounds[:, 0])
        return cls(embedding, table.value_shape, *table.names, bounds.tolist())

    def ordered_points(self, comm: Comm, table: Any) -> Any:
        """Return a table of query points with its columns in the model's order. Collective."""
        names = _of_count(self.coordinate_names, self.dim)
        return in_model_order(comm, table, names, "queries", self.embedding.lonlat)

    def ordered_values(self, comm: Comm, table: Any) -> Any:
        """Return a table of values with its columns in the model's order. Collective."""
        return in_model_order(comm, table, _of_count(self.value_names, self.columns), "values")

    def contains(self, points: Floats) -> Mask:
        """Mark the points that lie in the data's bounding box."""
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
        """The coordinates' names, or customary ones if the data had none."""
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
        embedding, shape = Embedding(**description["embedding"]), tuple(description["value_shape"])
        return cls(**{**description, "embedding": embedding, "value_shape": shape})


def _of_count(names: Names, count: int) -> Names:
    """Return the names if each column has one. An older file may hold a whole array's name."""
    return names if names and len(names) == count else None


def _longitude_range(comm: Comm, longitudes: Floats, as_given: Floats) -> Floats:
    """Return the range of the longitudes, in whichever convention makes it narrow. Collective.

    A survey across the date line or the prime meridian should not get a box around the globe. The
    given range is kept unless another is a tenth narrower, so that global data keep theirs.
    """
    if np.ptp(as_given) <= 180:
        return as_given
    wrapped = [bounds_of(comm, (longitudes + shift) % 360 - shift)[:, 0] for shift in (0, 180)]
    narrowest = min(wrapped, key=np.ptp)
    return narrowest if np.ptp(narrowest) < 0.9 * np.ptp(as_given) else as_given
