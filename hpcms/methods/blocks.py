"""Spatial blocks for validation: squares or cubes that tile the data's bounding box.

A site near a fitted one is easy to predict, so sites that are held out at random overrate a model
of clustered data. See Roberts et al., "Cross-validation strategies for data with temporal, spatial,
hierarchical, or phylogenetic structure".
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array, Floats, Mask
from ..parallel import Comm, Exchange, bounds_of, reduce_min, reduce_sum
from .embedding import Rescale
from .identity import row_hashes

_BLOCKS_ALONG = 40  # the data's longest side, by default
_LEAST_SITES = 4  # in an average block; with fewer, blocks are much like single sites
_FEWEST_BLOCKS = 10  # blocks do not grow beyond this, so that a tenth can still be held out
_GROWTH = 2**0.25
_ROUNDING = 1e-9  # in sides: a box that is this near to whole blocks has no further one


@dataclass(frozen=True, eq=False)
class Tiling:
    """A rank's points as `offsets` from the lower corner of a box with the sides `extents`.

    On the sphere, `latitude` is the box's southern edge. Blocks there lie in bands of latitude,
    and are as many degrees of arc wide as they are high.
    """

    comm: Comm
    offsets: Floats
    extents: Floats
    latitude: float | None

    @classmethod
    def of(cls, comm: Comm, points: Floats, lonlat: bool) -> "Tiling":
        """Return the tiling of all ranks' points. Collective."""
        if lonlat:  # the box crosses the date line or the prime meridian, if that makes it narrower
            turns = np.round((points[:, :1] + [180, 0]) % 360, 12) % 360
            turns[np.abs(points[:, 1]) == 90] = 180  # a pole is one site
            widths = np.ptp(bounds_of(comm, turns), axis=0)
            points = np.column_stack([turns[:, int(widths[1] < widths[0] - 1e-9)], points[:, 1:]])
        lower, upper = bounds_of(comm, points)
        return cls(comm, points - lower, upper - lower, lower[1] if lonlat else None)

    def hashes(self, sides: Floats) -> Array:
        """Return a hash of each point's block."""
        last = np.maximum(np.ceil(self.extents / sides - _ROUNDING) - 1, 0)
        indices = np.minimum(np.floor(self.offsets / sides), last)
        if self.latitude is not None:
            south = self.latitude + indices[:, 1] * sides[1]
            middle = (south + np.minimum(south + sides[1], self.latitude + self.extents[1])) / 2
            shrinking = np.cos(np.radians(middle))
            last = np.maximum(np.ceil(self.extents[0] * shrinking / sides[0] - _ROUNDING) - 1, 0)
            indices[:, 0] = np.minimum(np.floor(self.offsets[:, 0] * shrinking / sides[0]), last)
        return row_hashes(indices)

    def usual_sides(self, rescale: Rescale) -> Floats:
        """Return the default block: a cube after any rescaling of the single axes. Collective."""
        extents = self.extents.copy()
        if self.latitude is not None:
            widest = np.clip(0, self.latitude, self.latitude + extents[1])
            extents[:2] = max(extents[0] * np.cos(np.radians(widest)), extents[1])
        units = np.ones(len(extents))
        if rescale == "auto":
            units = np.where(extents > 0, extents, 1.0)
        elif isinstance(rescale, list) and len(rescale) == len(units):
            units = np.array(rescale)
        sides = units * ((extents / units).max() or 1.0) / _BLOCKS_ALONG
        most = self._count(row_hashes(self.offsets)) / _LEAST_SITES
        count = self._count(self.hashes(sides))
        while (
            count > most and (count := self._count(self.hashes(sides * _GROWTH))) >= _FEWEST_BLOCKS
        ):
            sides = sides * _GROWTH
        return sides

    def _count(self, hashes: Array) -> int:
        """Return the number of distinct hashes on all ranks. Collective."""
        own = np.unique(hashes)
        plan = Exchange(self.comm, (own % np.uint64(self.comm.size)).astype(np.intp))
        return reduce_sum(self.comm, len(np.unique(plan.forward(own))))


def checked_sides(blocks: Any, dim: int) -> Floats:
    """Return a block's side along each coordinate, given one for all or one for each."""
    try:
        sides = np.array(blocks, float, ndmin=1)
    except (TypeError, ValueError):
        sides = np.zeros(1)
    if sides.shape not in ((1,), (dim,)) or not (np.isfinite(sides) & (sides > 0)).all():
        raise ValueError(
            f"blocks need one positive side, or one for each of {dim} coordinates, not {blocks!r}"
        )
    return np.resize(sides, dim)


def first_blocks(comm: Comm, hashes: Array, fraction: float) -> Mask:
    """Mark the rows of the blocks of least hash that come nearest to `fraction` of all. Collective.

    Blocks differ much in their rows, so a draw for each could miss the fraction by far. At least
    one block is taken, and the last is left if there are several.
    """
    keys = (hashes >> np.uint64(2)).astype(np.int64)
    ordered, total = np.sort(keys), reduce_sum(comm, len(keys))

    def rows_up_to(key: int) -> int:
        return reduce_sum(comm, np.searchsorted(ordered, key, "right"))

    low, high = reduce_min(comm, keys.min(initial=2**62)), 2**62
    while low < high:  # find the block with which the fraction is reached
        middle = (low + high) // 2
        low, high = (low, middle) if rows_up_to(middle) >= fraction * total else (middle + 1, high)
    fewer, more = rows_up_to(low - 1), rows_up_to(low)
    is_left = fewer > 0 and (more == total or fewer + more > 2 * fraction * total)
    return keys <= low - is_left
