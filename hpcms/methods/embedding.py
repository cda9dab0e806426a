"""The map from the caller's coordinates to the space in which the kernels are isotropic."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np

from ..arrays import Floats

Rescale: TypeAlias = Literal["auto", "fit"] | Sequence[float] | Mapping[str, Any] | None

# On a sphere of this radius a degree of arc has length 1, so scales keep the unit of the input.
_RADIUS = 180 / np.pi


def checked_rescale(rescale: Any) -> Rescale:
    """Return the argument `rescale` as plain data, or raise a ValueError if it is invalid."""
    if rescale is None:
        return None
    if isinstance(rescale, str) and rescale in ("auto", "fit"):
        return "auto" if rescale == "auto" else "fit"
    if isinstance(rescale, Mapping):
        return _checked_axes(rescale)
    try:
        units = np.array(rescale, float)
    except (TypeError, ValueError):
        units = np.zeros(1)
    if units.ndim != 1 or not (np.isfinite(units) & (units > 0)).all():
        raise ValueError(
            f"rescale must be 'auto', 'fit' or a positive number for each coordinate, "
            f"not {rescale!r}"
        )
    return [float(unit) for unit in units]


def _checked_axes(axes: Mapping[str, Any]) -> dict[str, Any]:
    """Check an anisotropy in the form that a report has."""
    try:
        lengths, directions = (np.array(axes[key], float) for key in ("lengths", "directions"))
        directions = directions / np.hypot.reduce(directions, axis=1).clip(1e-300)[:, None]
        is_valid = lengths.ndim == 1 and (np.isfinite(lengths) & (lengths > 0)).all()
        is_valid &= directions.shape == 2 * lengths.shape and len(axes) == 2
        is_valid &= np.allclose(directions @ directions.T, np.eye(len(lengths)), atol=0.01)
    except (KeyError, TypeError, ValueError):
        is_valid = False
    if not is_valid:
        raise ValueError(
            "a dictionary for rescale needs d positive 'lengths', and d 'directions' at right "
            f"angles to one another, not {axes!r}"
        )
    return {"lengths": lengths.tolist(), "directions": np.array(axes["directions"], float).tolist()}


@dataclass(frozen=True)
class Embedding:
    """A rescaling and rotation of the coordinates, and optionally their map onto a sphere.

    Attributes
    ----------
    lonlat : bool
        Whether the first two coordinates are longitude and latitude in degrees. They become three
        Cartesian coordinates on a sphere.
    units : list of float
        The number by which each coordinate is divided.
    mixing : list of list of float, or None
        The (d, d) matrix by which the row vectors are then multiplied, if the axes of anisotropy
        are rotated. It leaves longitude and latitude unchanged.
    """

    lonlat: bool
    units: list[float]
    mixing: list[list[float]] | None = None

    @classmethod
    def with_metric(cls, lonlat: bool, metric: Floats) -> "Embedding":
        """Return the embedding that multiplies points by a multiple of the matrix `metric`.

        With `lonlat`, the metric acts on the points after they are put on the sphere. The multiple
        preserves volumes, or on a sphere the length of a degree.
        """
        metric = metric[lonlat:, lonlat:]
        metric = metric / (
            metric[0, 0] if lonlat else np.exp(np.linalg.slogdet(metric)[1] / len(metric))
        )
        units = 1 / np.linalg.norm(metric, axis=1)
        mixing = metric * units[:, None]
        if lonlat:
            units[:2], mixing[:2], mixing[:, :2] = 1.0, np.eye(2, len(units)), np.eye(len(units), 2)
        is_rotated = not np.allclose(mixing, np.eye(len(units)), rtol=0, atol=1e-12)  # rounding
        return cls(lonlat, units.tolist(), mixing.tolist() if is_rotated else None)

    @classmethod
    def with_axes(cls, lonlat: bool, dim: int, axes: Mapping[str, Any]) -> "Embedding":
        """Undo `principal_axes`."""
        lengths, directions = np.array(axes["lengths"]), np.array(axes["directions"])
        if len(lengths) != dim:
            raise ValueError(f"rescale has {len(lengths)} lengths for {dim} coordinates")
        directions = directions / np.linalg.norm(directions, axis=1)[:, None]
        metric = (directions.T / lengths) @ directions
        units = 1 / np.linalg.norm(metric, axis=1)
        if lonlat and not np.allclose(metric[:2] * units[0], np.eye(2, dim), atol=1e-9):
            raise ValueError("with lonlat, longitude and latitude must be rescaled alike")
        mixing = metric * units[:, None]
        is_rotated = not np.allclose(mixing, np.eye(dim), rtol=0, atol=1e-12)
        return cls(lonlat, units.tolist(), mixing.tolist() if is_rotated else None)

    def principal_axes(self) -> dict[str, Any]:
        """Return the principal directions of the anisotropy and their lengths, longest first.

        A step of one length along its direction has the embedded length 1.
        """
        metric = np.array(self.mixing or np.eye(self.dim)) / np.array(self.units)[:, None]
        directions, singular_values, _ = np.linalg.svd(metric)
        directions *= np.sign(directions[np.abs(directions).argmax(axis=0), range(self.dim)])
        lengths = 1 / singular_values[::-1]
        return {"lengths": lengths.tolist(), "directions": (directions.T[::-1] + 0.0).tolist()}

    @property
    def is_rescaled(self) -> bool:
        return set(self.units) != {1.0} or bool(self.mixing)

    @property
    def inverse_metric(self) -> Floats | None:
        """The matrix that undoes the rescaling of embedded row vectors; None if there is none."""
        if not self.is_rescaled:
            return None
        size = self.dim + self.lonlat
        matrix = self.units[0] * np.eye(size)
        unmixing = np.linalg.inv(self.mixing or np.eye(self.dim))
        matrix[self.lonlat :, self.lonlat :] = unmixing * self.units
        return matrix

    @property
    def tied(self) -> int:
        """The number of leading embedded coordinates that lie on the sphere and share one unit."""
        return 3 if self.lonlat else 0

    @property
    def dim(self) -> int:
        """The number of the caller's coordinates."""
        return len(self.units)

    def require_valid(self, points: Floats) -> None:
        if self.lonlat and (outside := np.flatnonzero(np.abs(points[:, 1]) > 90)).size:
            raise ValueError(
                f"a latitude of {points[outside[0], 1]:g} is outside -90 to 90: the coordinates "
                "must be longitude and latitude, in that order and in degrees"
            )

    def __call__(self, points: Floats) -> Floats:
        scaled = points if set(self.units) == {1.0} else points / self.units
        if self.mixing:
            # BLAS may round a row differently by its position, and so separate equal points.
            columns, scaled = scaled.T, np.zeros(points.shape)
            for column, row in zip(columns, self.mixing, strict=True):
                scaled += column[:, None] * row
        if not self.lonlat:
            return scaled
        cos_lon, sin_lon, cos_lat, sin_lat = _cosines_and_sines(points)
        sphere = np.column_stack([cos_lat * cos_lon, cos_lat * sin_lon, sin_lat])
        # Adding zero turns -0.0 into 0.0.
        return np.hstack([sphere * (_RADIUS / self.units[0]) + 0.0, scaled[:, 2:]])

    def chord(self, distance: float) -> float:
        """Convert a great-circle distance to the length of its chord.

        The distance is returned unchanged unless longitude and latitude are the only coordinates.
        """
        if not self.lonlat or self.dim > 2:
            return distance
        radius = _RADIUS / self.units[0]
        return 2 * radius * np.sin(min(distance / radius, np.pi) / 2)

    def inverse(self, embedded: Floats) -> Floats:
        """Map embedded points back to the caller's coordinates, with longitudes in -180 to 180."""
        scaled = embedded[:, self.lonlat :]
        points = (scaled @ np.linalg.inv(self.mixing) if self.mixing else scaled) * self.units
        if not self.lonlat:
            return points
        x, y, z = embedded.T[:3]
        angles = np.column_stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
        return np.hstack([np.degrees(angles), points[:, 2:]])

    def pull_back(self, points: Floats, gradients: Floats) -> Floats:
        """Apply the chain rule to gradients with respect to the embedded coordinates.

        `gradients` has the shape (n, embedded dimension, m). The result has the shape (n, d, m),
        and holds the derivatives with respect to the caller's coordinates at `points`.
        """
        if self.lonlat:
            cos_lon, sin_lon, cos_lat, sin_lat = (c[:, None] for c in _cosines_and_sines(points))
            x, y, z = (gradients[:, axis] for axis in range(3))
            east = cos_lat * (cos_lon * y - sin_lon * x)
            north = cos_lat * z - sin_lat * (cos_lon * x + sin_lon * y)
            gradients = np.concatenate([east[:, None], north[:, None], gradients[:, 3:]], axis=1)
        if self.mixing:
            gradients = np.array(self.mixing) @ gradients
        return gradients / np.array(self.units)[:, None]


def _cosines_and_sines(points: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """Return the cosine and sine of the longitude, and then those of the latitude.

    Equivalent coordinates, such as ±180° or any longitude at a pole, give exactly the same point.
    For that, longitudes are rounded to 12 decimals, just above the rounding error of adding 360.
    """
    with np.errstate(invalid="ignore"):  # a query may be NaN
        lon, lat = np.radians(np.round(points[:, 0] % 360, 12) % 360), np.radians(points[:, 1])
    cos_lat = np.where(np.abs(points[:, 1]) == 90, 0.0, np.cos(lat))
    return np.cos(lon), np.sin(lon), cos_lat, np.sin(lat)
