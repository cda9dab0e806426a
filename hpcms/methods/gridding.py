"""The regular grid on which a model is evaluated, from a region and counts or spacings."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import inf, prod
from typing import Any

import numpy as np

from ..arrays import Floats
from ..inputs import require_integer
from ..io import units
from ..io.coordinates import Axes
from ..io.grid import Grid
from ..parallel import Comm, share_of
from .layout import Layout

_PARTS_OF_A_DEGREE = {"d": 1, "m": 60, "s": 3600}  # degrees, and minutes and seconds of arc
_BOX_SAMPLES = 65  # along each side of a box that is projected: its image is off by about 1e-4
_NUMBERS_PER_RANK = 2**23  # in one piece of a grid: 64 MiB of doubles, whatever the grid's size
# A piece must be that long to reach the cells of all ranks. A single rank is faster on short ones,
# whose arrays reuse the same memory.
_NUMBERS_ALONE = 2**19


@dataclass(frozen=True)
class Domain:
    """The axes of a grid, and the data's box along them. `dashes` lead an argument's name."""

    axes: Axes
    bounds: list[list[float]]
    dashes: str = ""

    @classmethod
    def of(cls, layout: Layout, crs: str | None = None, dashes: str = "") -> "Domain":
        """Return the domain of a model, in its own reference system or in `crs`."""
        axes = layout.axes.in_system(crs)
        if not (convert := layout.axes.conversion_to(axes)):
            return cls(axes, layout.bounds, dashes)
        counts = [_BOX_SAMPLES if k in axes.map_order[:2] else 2 for k in range(len(axes))]
        lower, upper = layout.bounds
        image = convert(Grid(lower, upper, counts).nodes(0, prod(counts)))
        if not len(image := image[np.isfinite(image).all(axis=1)]):
            raise ValueError(f"the data lie outside the system of {axes}")
        return cls(axes, [image.min(axis=0).tolist(), image.max(axis=0).tolist()], dashes)

    def box(self, region: Any) -> tuple[list[float], list[float]]:
        """Return the lower and the upper corner of a region, or else of the data's box."""
        if region is None:
            return self.bounds[0], self.bounds[1]
        name, dim = f"{self.dashes}region", len(self.axes)
        if len(ends := list(np.array(region, object).flat)) != 2 * dim:
            raise ValueError(f"{name} needs {2 * dim} numbers, two for each coordinate")
        numbers = [self._coordinate(end, place // 2) for place, end in enumerate(ends)]
        lower, upper = numbers[::2], numbers[1::2]
        if self.axes.lonlat:
            upper[0] += 360 * (upper[0] < lower[0])  # across the date line
        for label, low, high in zip(self.axes.names, lower, upper, strict=True):
            if high < low:
                raise ValueError(f"{name} goes backwards in {label}, from {low:g} to {high:g}")
        return lower, upper

    def grid(self, counts: Any, spacing: Any, region: Any) -> Grid:
        """Return the grid with these counts of nodes, or else with this spacing."""
        lower, upper = self.box(region)
        if counts is not None:
            name = "--grid" if self.dashes else "shape"
            grid = Grid(
                lower, upper, [require_integer(name, n, 1) for n in self._each(name, counts)]
            )
        else:
            steps = [self._step(step) for step in self._each(f"{self.dashes}spacing", spacing)]
            grid = Grid.spaced(lower, upper, steps, snap=region is None)
            if self.axes.lonlat and max(-lower[1], upper[1]) <= 90:
                grid = grid.clipped(1, -90, 90)
        if self.axes.lonlat and max(-grid.lower[1], grid.upper[1]) > 90:
            raise ValueError(
                f"{self.dashes}region has latitudes outside -90 to 90: its order is W/E/S/N"
            )
        return grid

    def _each(self, name: str, given: Any) -> list[Any]:
        entries, dim = list(np.array(given, object).flat), len(self.axes)
        if len(entries) not in (1, dim):
            raise ValueError(f"{name} has {len(entries)} numbers for {dim} coordinates")
        return entries * (dim // len(entries))

    def _step(self, given: Any) -> float:
        text, is_angle = str(given), self.axes.lonlat or (self.axes.crs and self.axes.is_geographic)
        parts = _PARTS_OF_A_DEGREE.get(text[-1:]) if is_angle else None
        if not 0 < (step := _number(text[:-1] if parts else given) / (parts or 1)) < inf:
            raise ValueError(f"{self.dashes}spacing: {text!r} is not a positive number")
        return step

    def _coordinate(self, given: Any, axis: int) -> float:
        attributes = self.axes.attributes[axis]
        days = units.date_in_days(str(given)) if units.is_time(attributes) else None
        if days is not None:
            factor, offset = units.conversion({"units": units.DAYS}, attributes)
            return days * factor + offset
        if not np.isfinite(number := _number(given)):
            raise ValueError(f"{self.dashes}region: {str(given)!r} is not a number")
        return number


def even_counts(layout: Layout, box: Sequence[Sequence[float]], total: int) -> list[int]:
    """Return counts of about `total` nodes in all, with equal steps in the model's own units."""
    sides = np.subtract(box[1], box[0]) / layout.embedding.units
    for kept in range(np.count_nonzero(sides), 0, -1):  # a side shorter than a step gets two nodes
        longest = np.sort(sides)[-kept:]
        if (step := np.exp((np.log(longest).sum() - np.log(total)) / kept)) <= longest[0]:
            return (np.ceil(sides / step) + 1).astype(int).tolist()
    return [1] * len(sides)


def grid_pieces(comm: Comm, grid: Grid, row_width: int) -> Iterator[Floats]:
    """Cut the grid into runs of consecutive nodes, and yield this rank's share of each."""
    numbers = _NUMBERS_PER_RANK if comm.size > 1 else min(_NUMBERS_PER_RANK, _NUMBERS_ALONE)
    step = max(1, numbers // row_width) * comm.size
    for start in range(0, grid.size, step):
        share = share_of(comm, min(step, grid.size - start))
        yield grid.nodes(start + share.start, start + share.stop)


def piece_numbers(total: float) -> float:
    """Return how many of a rank's `total` numbers of a grid it holds at one time."""
    return min(total, _NUMBERS_PER_RANK)


def _number(given: Any) -> float:
    try:
        return float(given)
    except (TypeError, ValueError):
        return np.nan
