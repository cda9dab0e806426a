"""Small samples of the data, and how well local kriging predicts them under a metric.

A metric is a (d, d) matrix A: the distance between the rows x and y is |(x - y) A|.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from math import ceil, log

import numpy as np

from ..._native import footprints as native
from ...arrays import Floats, Indices, Mask, offsets_of, scramble
from ...kernels import Matern
from ...parallel import gather_everywhere
from ..samples import Samples

_FEWEST_SITES = 16
_ZOOM = 24  # each window covers at least this part of the sites of the one before
_TWIN = 0.1  # a twin's distance, over that of the eighth neighbour
_THINNEST = 1e-3  # the trend ignores directions in which the scaled sites spread less
_LINEAR = 1e-9  # of the values' spread: what is left of data that the trend explains
_PROFILE = Matern(1.5)._profile(1)

# For each site, where its run of neighbours starts; and those runs.
Neighbours = tuple[Indices, Indices]


@dataclass(frozen=True, eq=False)
class Window:
    """Some hundred sites in a random order, with one column's values less their linear trend.

    Attributes:
        points: the sites' offsets from the `centre`.
        values: in units of their standard deviation before the trend was taken out.
    """

    centre: Floats
    points: Floats
    values: Floats

    def radius(self, metric: Floats) -> float:
        """The root-mean-square distance of the sites from their mean."""
        return float(np.linalg.norm(self.points @ metric) / np.sqrt(len(self.points)))

    def neighbours(self, metric: Floats, is_allowed: Mask | None = None) -> Neighbours:
        """For each site the nearest of those allowed, which by default are the earlier ones."""
        size, dim = self.points.shape
        if is_allowed is None:
            is_allowed = np.tri(size, k=-1, dtype=bool)
        squares = np.where(is_allowed, squared_distances(self.points @ metric), np.inf)
        count = min(6 + 3 * dim, 30, size - 1)
        nearest = np.argpartition(squares, count - 1, axis=1)[:, :count]
        is_found = np.take_along_axis(is_allowed, nearest, axis=1)
        return offsets_of(is_found.sum(axis=1)), nearest[is_found]

    def innovations(
        self, metric: Floats, nugget: float, neighbours: Neighbours
    ) -> tuple[Floats, Floats]:
        """Each value less what its neighbours predict, and the variance that the model gives that.

        The covariance is Matérn's of order 3/2, with sill and length scale 1 in the metric.
        """
        (starts, members), size = neighbours, len(self.values)
        points, ridge, none = self.points @ metric, np.full(size, nugget), np.empty(0)
        newton, _ = native.solve(
            _PROFILE, points, ridge, points, ridge, starts, members, none, none
        )
        values = np.insert(self.values[members], starts[1:], self.values)
        ends = starts + np.arange(size + 1)
        diagonal = newton[ends[1:] - 1]
        return np.add.reduceat(newton * values, ends[:-1]) / diagonal, diagonal**-2

    def stretched(self, factors: Floats) -> "Window":
        """The window with each coordinate multiplied by its factor."""
        return replace(self, centre=self.centre * factors, points=self.points * factors)

    def places(self) -> Floats:
        """Random points amid the sites."""
        return (self.points + np.roll(self.points, 1, axis=0) + np.roll(self.points, 2, axis=0)) / 3

    @cached_property
    def gap(self) -> float:
        """The median distance from a place amid the sites to the nearest of them."""
        squares = squared_distances(self.places(), self.points).min(axis=1)
        return float(np.sqrt(max(np.median(squares), 0)))

    @cached_property
    def beyond_gaps(self) -> Mask:
        """Which pairs of sites lie farther apart than a gap is wide.

        Neighbours along a track or a drillhole say nothing of the gaps between them.
        """
        is_own = np.eye(len(self.points), dtype=bool)
        return (squared_distances(self.points) > self.gap**2) & ~is_own


def windows_of(
    samples: Samples, extents: Floats, size: int, as_numbers: Callable[[Floats], Floats]
) -> list[list[Window]]:
    """Windows of about `size` sites: on all the data, and on ever smaller parts of them.

    Each list is for one part, and has a window for each column with something to learn from.
    Collective. The windows are the same on every rank, and on any number of ranks.

    Args:
        samples: their values may be NaN, and their sites may repeat.
        extents: the data's extent along each coordinate.
        as_numbers: makes columns of plain numbers from rows of values.
    """
    sites, zooms = samples.sites, []
    steps = ceil(log(max(1, sites.size / (2 * size))) / log(_ZOOM))
    for span in np.geomspace(sites.size, size if steps else sites.size, steps + 1).round():
        # Consecutive sites in tree order are neighbours in space.
        numbers = (sites.size - int(span)) // 3 + _shuffled_sample(int(span), size)
        is_own = (numbers >= sites.first) & (numbers < sites.first + len(sites.local))
        rows = numbers[is_own] - sites.first
        order = np.argsort(gather_everywhere(samples.comm, np.flatnonzero(is_own)))
        points, values = (
            gather_everywhere(samples.comm, array[rows])[order]
            for array in (sites.points, samples.values)
        )
        found = (_window(points, column, extents) for column in as_numbers(values).T)
        zooms.append([window for window in found if window])
    return zooms


def squared_distances(points: Floats, others: Floats | None = None) -> Floats:
    """Between all rows of two small arrays, whose means must be near the origin."""
    others = points if others is None else others
    squares = points @ (-2 * others.T)
    squares += np.square(points).sum(axis=1)[:, None]
    squares += np.square(others).sum(axis=1)
    return squares


def _shuffled_sample(total: int, count: int) -> Indices:
    """One number from each of `count` equal runs of `range(total)`, in a fixed random order."""
    count = min(count, total)
    edges, draws = np.arange(count + 1) * total // count, scramble(np.arange(count))
    numbers = edges[:-1] + (draws >> np.uint64(1)).astype(np.intp) % np.diff(edges)
    return numbers[np.argsort(scramble(draws))]


def _window(points: Floats, values: Floats, extents: Floats) -> Window | None:
    """Without gaps and near twins; or None, if there is nothing to learn from."""
    points, values = points[np.isfinite(values)], values[np.isfinite(values)]
    if len(points) < _FEWEST_SITES or not np.ptp(values):
        return None
    centre = points.mean(axis=0)
    scaled = (points - centre) / extents
    squares = squared_distances(scaled)
    rounding = 1e-14 * squares.max()
    is_twin = squares <= _TWIN**2 * np.partition(squares, 8, axis=1)[:, 8:9] + rounding
    rows = np.flatnonzero(~np.tril(is_twin, -1).any(axis=1))
    values = (values[rows] - values.min()) / np.ptp(values)
    design = scaled[rows] - scaled[rows].mean(axis=0)
    left = values - values.mean()
    left -= design @ np.linalg.lstsq(design, left, _THINNEST)[0]
    if len(rows) < max(_FEWEST_SITES, 2 * len(centre) + 2) or left.std() < _LINEAR:
        return None
    return Window(centre, points[rows] - centre, left / values.std())
