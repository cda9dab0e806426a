"""Regular grids of query points."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import ceil, floor, prod

import numpy as np

from ..arrays import Array, Floats

MOST_NODES = 10**12  # 8 TB for each column of values: more is taken for a mistake
MOST_NODES_ALONG_AXIS = 10**8  # every rank builds whole axes, and such an axis takes 0.8 GB
_ROUNDING = 1e-6  # in spacings: a bound this near to a node is taken to lie on it
_UNEVEN = 1e-3  # in spacings: nodes this near to even steps look even on any map


def require_grid_size(counts: Sequence[int], what: str = "a grid") -> None:
    if prod(counts) > MOST_NODES or max(counts) > MOST_NODES_ALONG_AXIS:
        raise ValueError(
            f"{what} of {' x '.join(f'{count:,}' for count in counts)} nodes is beyond "
            f"the limits: {MOST_NODES:.0e} in all, {MOST_NODES_ALONG_AXIS:.0e} along an axis"
        )


@dataclass(frozen=True, eq=False)
class Grid:
    """A tensor grid from `lower` to `upper`, both included. The first axis runs fastest.

    Attributes
    ----------
    lower, upper : sequence of float
        The first and the last node. An axis may descend, as the rows of a picture do.
    ticks : sequence of ndarray, or None
        The nodes along each axis, if they come from a file. Otherwise they are evenly spaced.
    is_cell_centred : bool
        Whether the nodes are the centres of pixels, so that the grid reaches half a step further.
    """

    lower: Sequence[float]
    upper: Sequence[float]
    counts: Sequence[int]
    ticks: Sequence[Floats] | None = None
    is_cell_centred: bool = False

    def __post_init__(self) -> None:
        require_grid_size(self.counts)

    @classmethod
    def of_axes(cls, axes: Sequence[Floats], is_cell_centred: bool = False) -> "Grid":
        lower, upper = ([float(axis[end]) for axis in axes] for end in (0, -1))
        return cls(lower, upper, list(map(len, axes)), axes, is_cell_centred)

    @classmethod
    def spaced(
        cls, lower: Sequence[float], upper: Sequence[float], steps: Sequence[float], snap: bool
    ) -> "Grid":
        """Return the smallest grid with exactly these spacings that covers the box.

        It starts at the lower corner, or with `snap` at integer multiples of the spacings.
        """
        starts, ends, counts = [], [], []
        for low, high, step in zip(lower, upper, steps, strict=True):
            # Snapping counts spacings from zero, and that count may be 10⁶ times the nodes' limit.
            if max(high - low, abs(low) * snap * 1e-6) / step > MOST_NODES:
                raise ValueError(f"a spacing of {step:g} is too fine for {low:g} to {high:g}")
            start = floor(low / step + _ROUNDING) * step if snap else low
            cells = ceil((high - start) / step - _ROUNDING)
            end = start + cells * step
            starts.append(start)
            ends.append(high if abs(end - high) < 1e-9 * step else end)  # undo round-off
            counts.append(cells + 1)
        return cls(starts, ends, counts)

    def clipped(self, axis: int, low: float, high: float) -> "Grid":
        """Return the grid without the nodes that lie outside [low, high] along an axis."""
        nodes, slack = self.axis(axis), _ROUNDING * self.steps[axis]
        nodes = nodes[(nodes >= low - slack) & (nodes <= high + slack)].clip(low, high)
        if not len(nodes):
            raise ValueError(f"the spacing leaves no node between {low:g} and {high:g}")
        lower, upper, counts = list(self.lower), list(self.upper), list(self.counts)
        lower[axis], upper[axis], counts[axis] = float(nodes[0]), float(nodes[-1]), len(nodes)
        return Grid(lower, upper, counts)

    def permuted(self, order: Sequence[int]) -> "Grid":
        """Return the grid whose axes are these of this grid."""
        return Grid.of_axes([self.axis(number) for number in order], self.is_cell_centred)

    def directed(self, descending: Sequence[int] = ()) -> "Grid":
        """Return the same nodes, with the given axes descending and all others ascending."""
        signs = [-1 if number in descending else 1 for number in range(len(self.counts))]
        axes = [np.sort(self.axis(number))[::sign] for number, sign in enumerate(signs)]
        return Grid.of_axes(axes, self.is_cell_centred)

    @property
    def is_even(self) -> bool:
        """Whether each axis has even steps, but for the rounding of single precision."""
        for ticks, step in zip(self.ticks or [], self.steps, strict=False):
            rounding = min(np.finfo(np.float32).eps * np.abs(ticks).max(), abs(step) / 10)
            departure = np.abs(ticks - np.linspace(ticks[0], ticks[-1], len(ticks))).max()
            if departure > _UNEVEN * abs(step) + rounding:
                return False
        return True

    @property
    def size(self) -> int:
        return prod(self.counts)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of an array of nodal values: the first axis comes last, as in NetCDF."""
        return tuple(reversed(self.counts))

    @property
    def steps(self) -> Floats:
        return np.subtract(self.upper, self.lower) / np.maximum(np.subtract(self.counts, 1), 1)

    def axis(self, number: int) -> Floats:
        if self.ticks:
            return self.ticks[number]
        return np.linspace(self.lower[number], self.upper[number], self.counts[number])

    def nodes(self, start: int, stop: int) -> Floats:
        """Return the coordinates of the nodes with flat indices from `start` up to `stop`."""
        points = np.empty((stop - start, len(self.counts)))
        stride = 1  # the number of consecutive nodes that share this coordinate
        for number, count in enumerate(self.counts):
            first, end = start // stride, -(-stop // stride)
            values = np.resize(np.roll(self.axis(number), -(first % count)), end - first)
            if stride > 1:
                edges = np.clip(np.arange(first, end + 1) * stride, start, stop)
                values = values.repeat(np.diff(edges))
            points[:, number], stride = values, stride * count
        return points

    def indices_of(self, nodes: Floats) -> Array:
        """Return the index along each axis of some of the grid's nodes, of shape (n, d)."""
        indices = np.empty(nodes.shape, np.intp)
        for number, coordinates in enumerate(nodes.T):
            order = np.argsort(axis := self.axis(number))
            indices[:, number] = order[np.searchsorted(axis[order], coordinates)]
        return indices

    def __str__(self) -> str:
        region = "/".join(f"{a:.10g}/{b:.10g}" for a, b in zip(self.lower, self.upper, strict=True))
        steps = "/".join(f"{step:.6g}" for step in self.steps)
        return f"{'x'.join(map(str, self.counts))} nodes, region {region}, spacing {steps}"


def hyperslabs(
    shape: Sequence[int], start: int, stop: int, most: int | None = None
) -> Iterator[tuple[tuple[slice, ...], slice]]:
    """Cover a range of an array's flat indices, in C order, with a few hyperslabs.

    Yield each hyperslab, with the slice of the range that it holds. With `most`, a hyperslab has
    no more entries than that.
    """
    position = start
    while position < stop:
        index = [int(i) for i in np.unravel_index(position, shape)]
        axis, stride, room = len(shape) - 1, 1, min(stop - position, most or stop)
        while axis and not index[axis] and stride * shape[axis] <= room:
            axis, stride = axis - 1, stride * shape[axis]
        count = min(shape[axis] - index[axis], room // stride)
        extents = [1] * axis + [count, *shape[axis + 1 :]]
        box = tuple(slice(i, i + extent) for i, extent in zip(index, extents, strict=True))
        yield box, slice(position - start, position - start + count * stride)
        position += count * stride
