"""Windows: small samples of the data, and their errors of local kriging under a metric.

A metric is a (d, d) matrix A: the distance between the row vectors x and y is |(x - y) A|. A gap is
an empty region between the sites, such as that between tracks or drillholes.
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

_FEWEST_SITES = 16  # a window must fit a trend, a sill, a range and a nugget with sites to spare
_SPAN_RATIO = 24  # roughly the most that successive windows shrink; less would need more windows
_TWIN = 0.1  # a near twin is within this fraction of the distance to a site's eighth neighbour
_THINNEST = 1e-3  # the trend ignores directions in which the sites' relative spread is smaller
_LINEAR = 1e-9  # a residual below this fraction of the values' range is taken for rounding error
_PROFILE = Matern(1.5)._profile(1)  # the middle one of the usual orders 1/2, 3/2 and 5/2

# The conditioning sets in CSR format: the offset of each site's set, and the members of all sets.
ConditioningSets = tuple[Indices, Indices]


@dataclass(frozen=True, eq=False)
class Window:
    """A few hundred sites in pseudo-random order, with the detrended values of one column.

    Attributes
    ----------
    centre : ndarray, shape (d,)
        The mean of the sampled sites.
    points : ndarray, shape (n, d)
        The sites' offsets from the centre.
    values : ndarray, shape (n,)
        The values less their linear trend, divided by their standard deviation before detrending.
    """

    centre: Floats
    points: Floats
    values: Floats

    def radius(self, metric: Floats) -> float:
        """Return the root-mean-square distance of the sites from the centre, in the metric."""
        return float(np.linalg.norm(self.points @ metric) / np.sqrt(len(self.points)))

    def neighbours(self, metric: Floats, is_allowed: Mask | None = None) -> ConditioningSets:
        """Return each site's conditioning set: its nearest neighbours in the metric.

        Site i may be conditioned on site j if `is_allowed[i, j]`; by default, if j comes earlier.
        """
        size, dim = self.points.shape
        if is_allowed is None:
            is_allowed = np.tri(size, k=-1, dtype=bool)
        squares = np.where(is_allowed, squared_distances(self.points @ metric), np.inf)
        count = min(6 + 3 * dim, 30, size - 1)  # capped, as a set's cost is cubic in its size
        nearest = np.argpartition(squares, count - 1, axis=1)[:, :count]
        is_found = np.take_along_axis(is_allowed, nearest, axis=1)
        return offsets_of(is_found.sum(axis=1)), nearest[is_found]

    def innovations(
        self, metric: Floats, nugget: float, neighbours: ConditioningSets
    ) -> tuple[Floats, Floats]:
        """Return each site's simple kriging error and variance, given its conditioning set.

        The covariance is the Matérn function of order 3/2, with sill 1 and length scale 1 in the
        metric, plus the `nugget`.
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
        """Return the window with each coordinate multiplied by its factor."""
        return replace(self, centre=self.centre * factors, points=self.points * factors)

    def places(self) -> Floats:
        """Return pseudo-random points among the sites: the centroids of triples of them."""
        return (self.points + np.roll(self.points, 1, axis=0) + np.roll(self.points, 2, axis=0)) / 3

    @cached_property
    def gap(self) -> float:
        """The width of a typical gap: the median distance from `places` to the nearest site."""
        squares = squared_distances(self.places(), self.points).min(axis=1)
        return float(np.sqrt(max(np.median(squares), 0)))

    @cached_property
    def beyond_gaps(self) -> Mask:
        """The (n, n) mask of the pairs of sites that are farther apart than a typical gap is wide.

        Close neighbours along a track or a drillhole say nothing of the error between the tracks.
        """
        is_own = np.eye(len(self.points), dtype=bool)
        return (squared_distances(self.points) > self.gap**2) & ~is_own


def windows_of(
    samples: Samples, extents: Floats, size: int, as_numbers: Callable[[Floats], Floats]
) -> list[list[Window]]:
    """Sample windows from all the data, and from ever smaller regions of them. Collective.

    The windows are the same on every rank, and on any number of ranks.

    Parameters
    ----------
    samples : Samples
        The data. Values may be NaN, and sites may repeat.
    extents : ndarray, shape (d,)
        The sides of the data's bounding box.
    size : int
        The largest number of sites in a window.
    as_numbers : callable
        A function that maps rows of values to columns of real numbers.

    Returns
    -------
    list of list of Window
        For each region, the largest first, a window for each column that is not linear there.
    """
    sites, regions = samples.sites, []
    steps = ceil(log(max(1, sites.size / (2 * size))) / log(_SPAN_RATIO))
    for span in np.geomspace(sites.size, size if steps else sites.size, steps + 1).round():
        # Consecutive sites in tree order are close in space. A third of the way along, a short
        # range avoids both the corner of the cloud and the root's splitting plane.
        numbers = (sites.size - int(span)) // 3 + _shuffled_sample(int(span), size)
        is_own = (numbers >= sites.first) & (numbers < sites.first + len(sites.local))
        rows = numbers[is_own] - sites.first
        order = np.argsort(gather_everywhere(samples.comm, np.flatnonzero(is_own)))
        points, values = (
            gather_everywhere(samples.comm, array[rows])[order]
            for array in (sites.points, samples.values)
        )
        found = (_window(points, column, extents) for column in as_numbers(values).T)
        regions.append([window for window in found if window])
    return regions


def squared_distances(points: Floats, others: Floats | None = None) -> Floats:
    """Return the squared distances between all rows of two small arrays.

    The points must be centred near the origin, or |x|² - 2 x·y + |y|² loses its digits.
    """
    others = points if others is None else others
    squares = points @ (-2 * others.T)
    squares += np.square(points).sum(axis=1)[:, None]
    squares += np.square(others).sum(axis=1)
    return squares


def _shuffled_sample(total: int, count: int) -> Indices:
    """Return a stratified sample of `count` numbers from `range(total)`, in pseudo-random order."""
    count = min(count, total)
    edges, draws = np.arange(count + 1) * total // count, scramble(np.arange(count))
    numbers = edges[:-1] + (draws >> np.uint64(1)).astype(np.intp) % np.diff(edges)
    return numbers[np.argsort(scramble(draws))]


def _window(points: Floats, values: Floats, extents: Floats) -> Window | None:
    """Return the window of one column, without its missing values and near twins.

    The result is None if the values are linear, or if too few sites remain: there must be twice as
    many as the trend has coefficients, and at least `_FEWEST_SITES`.
    """
    points, values = points[np.isfinite(values)], values[np.isfinite(values)]
    if len(points) < _FEWEST_SITES or not np.ptp(values):
        return None
    centre = points.mean(axis=0)
    scaled = (points - centre) / extents
    squares = squared_distances(scaled)
    rounding = 1e-14 * squares.max()  # the cancellation error of `squared_distances`
    is_twin = squares <= _TWIN**2 * np.partition(squares, 8, axis=1)[:, 8:9] + rounding
    rows = np.flatnonzero(~np.tril(is_twin, -1).any(axis=1))
    values = (values[rows] - values.min()) / np.ptp(values)
    design = scaled[rows] - scaled[rows].mean(axis=0)
    residual = values - values.mean()
    residual -= design @ np.linalg.lstsq(design, residual, _THINNEST)[0]
    if len(rows) < max(_FEWEST_SITES, 2 * len(centre) + 2) or residual.std() < _LINEAR:
        return None
    return Window(centre, points[rows] - centre, residual / values.std())
