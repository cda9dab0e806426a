"""The map from the caller's coordinates to the space in which distances are measured."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np

from ..arrays import Floats

Rescale: TypeAlias = Literal["auto", "fit"] | Sequence[float] | None

# On a sphere of this radius a degree of arc has length 1, so scales keep the unit of the input.
_RADIUS = 180 / np.pi


def checked_rescale(rescale: Any) -> Rescale:
    if rescale is None:
        return None
    if isinstance(rescale, str) and rescale in ("auto", "fit"):
        return "auto" if rescale == "auto" else "fit"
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


@dataclass(frozen=True)
class Embedding:
    """Divides each coordinate by its unit. With `lonlat`, the first two go on a sphere in 3D.

    Attributes:
        mixing: a (d, d) matrix that then multiplies the rows, where the axes are turned. It leaves
            longitude and latitude alone.
    """

    lonlat: bool
    units: list[float]
    mixing: list[list[float]] | None = None

    @classmethod
    def with_metric(cls, lonlat: bool, metric: Floats) -> "Embedding":
        """The one that multiplies rows by a matrix, after any `lonlat`, up to a factor.

        That factor keeps volumes as they are, or on a sphere the length of a degree.
        """
        metric = metric[lonlat:, lonlat:]
        metric = metric / (
            metric[0, 0] if lonlat else np.exp(np.linalg.slogdet(metric)[1] / len(metric))
        )
        units = 1 / np.linalg.norm(metric, axis=1)
        mixing = metric * units[:, None]
        if lonlat:
            units[:2], mixing[:2], mixing[:, :2] = 1.0, np.eye(2, len(units)), np.eye(len(units), 2)
        is_turned = not np.allclose(mixing, np.eye(len(units)), rtol=0, atol=1e-12)
        return cls(lonlat, units.tolist(), mixing.tolist() if is_turned else None)

    def principal_axes(self) -> dict[str, Any]:
        """For a report: the directions, and the step along each that counts as 1, longest first."""
        metric = np.array(self.mixing or np.eye(self.dim)) / np.array(self.units)[:, None]
        directions, rates, _ = np.linalg.svd(metric)
        directions *= np.sign(directions[np.abs(directions).argmax(axis=0), range(self.dim)])
        return {
            "lengths": (1 / rates[::-1]).tolist(),
            "directions": (directions.T[::-1] + 0.0).tolist(),
        }

    @property
    def tied(self) -> int:
        """How many of the embedded coordinates, at their start, must keep one unit."""
        return 3 if self.lonlat else 0

    @property
    def dim(self) -> int:
        """How many coordinates the caller has."""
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
            # BLAS might round a row by its place in the array, and so tell equal points apart.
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
        """The straight distance that goes with one along the sphere."""
        if not self.lonlat or self.dim > 2:
            return distance
        radius = _RADIUS / self.units[0]
        return 2 * radius * np.sin(min(distance / radius, np.pi) / 2)

    def inverse(self, embedded: Floats) -> Floats:
        """The caller's coordinates again, with longitudes from -180 to 180."""
        scaled = embedded[:, self.lonlat :]
        points = (scaled @ np.linalg.inv(self.mixing) if self.mixing else scaled) * self.units
        if not self.lonlat:
            return points
        x, y, z = embedded.T[:3]
        angles = np.column_stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
        return np.hstack([np.degrees(angles), points[:, 2:]])

    def pull_back(self, points: Floats, gradients: Floats) -> Floats:
        """Turn (n, embedded d, m) gradients into derivatives by the caller's coordinates."""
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
    """All names of one place, such as ±180° or any longitude at a pole, give the same point."""
    with np.errstate(invalid="ignore"):  # a query may be NaN
        lon, lat = np.radians(np.round(points[:, 0] % 360, 12) % 360), np.radians(points[:, 1])
    cos_lat = np.where(np.abs(points[:, 1]) == 90, 0.0, np.cos(lat))
    return np.cos(lon), np.sin(lon), cos_lat, np.sin(lat)
