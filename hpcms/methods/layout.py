"""The shapes, names and bounding box of the data, as a fitted model remembers them."""

from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from math import prod
from typing import Any

import numpy as np

from ..arrays import Floats, Mask
from ..inputs import Shape, column_names, selected_columns
from ..io.coordinates import Axes
from ..io.crs import checked_crs, crs_name, is_geographic
from ..labels import Attributes, attributes_of, crs_of
from ..parallel import Comm, bounds_of, collectively
from .column_order import Names, in_model_order, places_of
from .embedding import Embedding
from .observations import Observations
from .weights import median_weight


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
    crs : str or None
        The coordinate reference system, as WKT.
    attributes : dict
        The CF attributes, such as `units`, of each named column that has any.
    covariate_names : list of str
        The labels of the trend's covariates, if it has any.
    typical_weight : float
        The median weight of the rows, which a new measurement is taken to have.
    """

    embedding: Embedding
    value_shape: Shape
    coordinate_names: list[str] | None
    value_names: list[str] | None
    bounds: list[list[float]]
    crs: str | None = None
    attributes: dict[str, dict[str, str]] = field(default_factory=dict)
    covariate_names: list[str] = field(default_factory=list)
    typical_weight: float = 1.0

    @classmethod
    def of(cls, comm: Comm, table: Observations, embedding: Embedding) -> "Layout":
        """Return the layout of all ranks' observations. Collective."""
        bounds = bounds_of(comm, table.points)
        if embedding.lonlat:
            bounds[:, 0] = _longitude_range(comm, table.points[:, :1], bounds[:, 0])
        if embedding.lonlat and table.crs and not is_geographic(table.crs):
            raise ValueError(f"lonlat is for degrees, and the points are in {crs_name(table.crs)}")
        count = 0 if table.covariates is None else table.covariates.shape[1]
        covariates = table.covariate_names or _numbered_covariates(count)
        return cls(
            embedding, table.value_shape, *table.names, bounds.tolist(), table.crs,
            table.attributes, covariates, median_weight(comm, table.weights),
        )  # fmt: skip

    def ordered_points(self, comm: Comm, table: Any) -> Any:
        """Return a table of query points in the model's order, units and system. Collective."""
        names = _of_count(self.coordinate_names, self.dim)
        with collectively(comm):
            table = self._converted(table)
        return in_model_order(comm, table, names, "queries", self.embedding.lonlat)

    def _converted(self, table: Any) -> Any:
        """Convert a table that states its units or system, and return any other as it is."""
        crs, names = crs_of(table), column_names(table) if hasattr(table, "attrs") else None
        attributes = attributes_of(table, names)
        if not (crs or attributes) or np.ndim(table) != 2:
            return table
        own = names or self.coordinate_labels[: np.shape(table)[1]]
        given = Axes(own, [attributes.get(name, {}) for name in own], crs and checked_crs(crs))
        by_name, by_direction = places_of(own, self.coordinate_labels), self.axes.places_in(given)
        is_other_kind = crs and given.is_geographic != self.axes.is_geographic
        places = (by_direction if is_other_kind else None) or by_name or by_direction
        if not places and len(given) == self.dim and crs:
            places = [given.map_order[self.axes.map_order.index(k)] for k in range(self.dim)]
        if not places:
            return table
        points = np.asarray(selected_columns(table, places) if names else table, float)
        convert = given.permuted(places).conversion_to(self.axes)
        return convert(points) if convert else points

    def wrapped(self, points: Floats) -> Floats:
        """Return the points with each longitude in the turn that is nearest to the data.

        That matters for degrees that are fitted in a plane, which does not wrap by itself.
        """
        if self.embedding.lonlat or not self.axes.is_geographic:
            return points
        east = self.axes.map_order[0]
        low, high = (corner[east] for corner in self.bounds)
        offsets = points[:, east] - (low + high) / 2
        if not (is_far := np.abs(offsets) > max(180, (high - low) / 2)).any():
            return points
        moved = points.copy()
        moved[is_far, east] -= 360 * np.round(offsets[is_far] / 360)
        return moved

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
    def has_covariate_names(self) -> bool:
        """Whether the covariates' labels came with the data."""
        return self.covariate_names != _numbered_covariates(len(self.covariate_names))

    @property
    def coordinate_labels(self) -> list[str]:
        """The coordinates' names, or customary ones if the data had none."""
        usual = ["longitude", "latitude", "z"] if self.embedding.lonlat else ["x", "y", "z"]
        numbered = [f"x{number + 1}" for number in range(self.dim)]
        names = _of_count(self.coordinate_names, self.dim)
        return names or (usual[: self.dim] if self.dim <= 3 else numbered)

    @cached_property
    def axes(self) -> Axes:
        names = self.coordinate_labels
        axes = Axes(names, self._attributes_of(names), self.crs, self.embedding.lonlat)
        sizes = np.abs(self.bounds).max(axis=0)[axes.map_order[:2]]
        return replace(axes, may_be_degrees=len(sizes) == 2 and bool((sizes <= [360, 90]).all()))

    @property
    def value_attributes(self) -> list[Attributes]:
        return self._attributes_of(self.value_labels)

    def _attributes_of(self, names: list[str]) -> list[Attributes]:
        return [self.attributes.get(name, {}) for name in names]

    @property
    def value_labels(self) -> list[str]:
        return _of_count(self.value_names, self.columns) or value_labels(self.value_shape)

    def described(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_description(cls, description: dict[str, Any]) -> "Layout":
        embedding, shape = Embedding(**description["embedding"]), tuple(description["value_shape"])
        return cls(**{**description, "embedding": embedding, "value_shape": shape})


def value_labels(shape: Shape) -> list[str]:
    """Return the customary names of the columns of a value that has this shape."""
    return ["value" + "".join(f"_{i + 1}" for i in at) for at in np.ndindex(shape)]


def _numbered_covariates(count: int) -> list[str]:
    return [f"covariate {number + 1}" for number in range(count)]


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
