"""The map from the caller's coordinates to the space in which distances are measured."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np

from ..arrays import Floats
from ..errors import DataWarning
from ..parallel import Comm, bounds_of

Rescale: TypeAlias = Literal["auto"] | Sequence[float] | None

# On a sphere of this radius a degree of arc has length 1, so scales keep the unit of the input.
_RADIUS = 180 / np.pi
_SUSPECT_ASPECT = 1e3


def checked_rescale(rescale: Any) -> Rescale:
    if rescale is None:
        return None
    if isinstance(rescale, str) and rescale == "auto":
        return "auto"
    try:
        units = np.array(rescale, float)
    except (TypeError, ValueError):
        units = np.zeros(1)
    if units.ndim != 1 or not (np.isfinite(units) & (units > 0)).all():
        raise ValueError(
            f"rescale must be 'auto' or a positive number for each coordinate, not {rescale!r}"
        )
    return [float(unit) for unit in units]


@dataclass(frozen=True)
class Embedding:
    """Divides each coordinate by its unit. With `lonlat`, the first two go on a sphere in 3D."""

    lonlat: bool
    units: list[float]

    @classmethod
    def choose(cls, comm: Comm, points: Floats, lonlat: bool, rescale: Rescale) -> "Embedding":
        """Collective. Warns if the axes seem to be in different units."""
        dim = points.shape[1]
        if lonlat and dim < 2:
            raise ValueError("lonlat needs two coordinates: longitude and latitude")
        if not (rescale is None or isinstance(rescale, str)):
            if len(rescale) != dim:
                raise ValueError(f"rescale has {len(rescale)} numbers for {dim} coordinates")
            if lonlat and rescale[0] != rescale[1]:
                raise ValueError("with lonlat, longitude and latitude must be rescaled alike")
            return cls(lonlat, list(rescale))

        plain = cls(lonlat, [1.0] * dim)
        extents = np.ptp(bounds_of(comm, plain(points)), axis=0)
        if lonlat:
            extents = np.concatenate([[extents[:3].max()] * 2, extents[3:]])
        if rescale == "auto":
            return cls(lonlat, [float(extent) or 1.0 for extent in extents])
        if extents.max() > _SUSPECT_ASPECT * extents[extents > 0].min(initial=np.inf):
            warnings.warn(
                f"the coordinates span {' by '.join(f'{e:.3g}' for e in extents)}, so the short "
                "axes hardly count. If their units differ, use rescale='auto' (--rescale auto)",
                DataWarning,
                stacklevel=4,
            )
        return plain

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
        if not self.lonlat:
            return embedded * self.units
        x, y, z = embedded.T[:3]
        angles = np.column_stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
        return np.hstack([np.degrees(angles), embedded[:, 3:] * self.units[2:]])

    def pull_back(self, points: Floats, gradients: Floats) -> Floats:
        """Turn (n, embedded d, m) gradients into derivatives by the caller's coordinates."""
        if self.lonlat:
            cos_lon, sin_lon, cos_lat, sin_lat = (c[:, None] for c in _cosines_and_sines(points))
            x, y, z = (gradients[:, axis] for axis in range(3))
            east = cos_lat * (cos_lon * y - sin_lon * x)
            north = cos_lat * z - sin_lat * (cos_lon * x + sin_lon * y)
            gradients = np.concatenate([east[:, None], north[:, None], gradients[:, 3:]], axis=1)
        return gradients / np.array(self.units)[:, None]


def _cosines_and_sines(points: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """All names of one place, such as ±180° or any longitude at a pole, give the same point."""
    lon, lat = np.radians(np.round(points[:, 0] % 360, 12) % 360), np.radians(points[:, 1])
    cos_lat = np.where(np.abs(points[:, 1]) == 90, 0.0, np.cos(lat))
    return np.cos(lon), np.sin(lon), cos_lat, np.sin(lat)
