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
from ...parallel import allgather_rows, self_comm
from ..samples import Samples
from ..slopes import WIDTH_SAMPLE, Regression, to_given_units

_FEWEST_SITES = 16  # a window must fit a trend, a sill, a range and a nugget with sites to spare
_SPAN_RATIO = 24  # roughly the most that successive windows shrink; less would need more windows
_TWIN = 0.1  # a near twin is within this fraction of the distance to a site's eighth neighbour
_LINEAR = 1e-9  # a residual below this fraction of the values' range is taken for rounding error
_PROFILE = Matern(1.5)._profile(1)  # the middle one of the usual orders 1/2, 3/2 and 5/2

# The conditioning sets in CSR format: the offset of each site's set, and the members of all sets.
ConditioningSets = tuple[Indices, Indices]


@dataclass(frozen=True, eq=False)
class Window:
    """A few hundred sites in pseudo-random order, with the values of one column.

    Attributes
    ----------
    centre : ndarray, shape (d,)
        The mean of the sampled sites.
    points : ndarray, shape (n, d)
        The sites' offsets from the centre.
    observed : ndarray, shape (n,)
        The values, standardised to the mean 0 and the standard deviation 1.
    extents : ndarray, shape (d,)
        The sides of the bounding box of all the data.
    tied : int
        The number of leading coordinates that lie on a sphere, and keep a common scale.
    set_size : int
        The size of a conditioning set. A projection keeps it, so that likelihoods stay comparable.
    """

    centre: Floats
    points: Floats
    observed: Floats
    extents: Floats
    tied: int
    set_size: int

    @cached_property
    def values(self) -> Floats:
        """The observed values, less the linear trend that a fit without rescaling would take.

        Any further slope across a thin cloud would put the jitter of the sites into the values, and
        make them seem to depend on that direction.
        """
        size, on_sphere = len(self.points), bool(self.tied)
        units = self.extents if on_sphere else np.full(len(self.extents), self.extents.max())
        points, sample = (self.points - self.points.mean(axis=0)) / units, np.arange(size)
        to_given = to_given_units(units, None, on_sphere)
        slope = Regression(
            self_comm(),
            points,
            self.observed[:, None],
            size,
            sample[:WIDTH_SAMPLE],
            to_given,
            on_sphere,
        ).slope()
        return self.observed - points @ slope[:, 0]

    @property
    def is_linear(self) -> bool:
        return bool(self.values.std() < _LINEAR * np.ptp(self.observed))

    def radius(self, metric: Floats) -> float:
        """Return the root-mean-square distance of the sites from the centre, in the metric."""
        return float(np.linalg.norm(self.points @ metric) / np.sqrt(len(self.points)))

    def neighbours(self, metric: Floats, is_allowed: Mask | None = None) -> ConditioningSets:
        """Return each site's conditioning set: its nearest neighbours in the metric.

        Site i may be conditioned on site j if `is_allowed[i, j]`; by default, if j comes earlier.
        """
        size = len(self.points)
        if is_allowed is None:
            is_allowed = np.tri(size, k=-1, dtype=bool)
        squares = np.where(is_allowed, squared_distances(self.points @ metric), np.inf)
        count = min(self.set_size, size - 1)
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

    def projected(self, basis: Floats) -> "Window":
        """Return the window in the coordinates along the orthonormal columns of `basis`."""
        centre, points = self.centre @ basis, self.points @ basis
        return replace(self, centre=centre, points=points, extents=self.extents @ np.abs(basis))

    def without_twins(self) -> "Window | None":
        """Return the window without near twins, or None if too few sites remain.

        There must be twice as many as the trend has coefficients, and at least `_FEWEST_SITES`.
        """
        squares = squared_distances(self.points / self.extents)
        rounding = 1e-14 * squares.max()  # the cancellation error of `squared_distances`
        is_twin = squares <= _TWIN**2 * np.partition(squares, 8, axis=1)[:, 8:9] + rounding
        rows = np.flatnonzero(~np.tril(is_twin, -1).any(axis=1))
        observed = self.observed[rows]
        if len(rows) < max(_FEWEST_SITES, 2 * len(self.centre) + 2) or not np.ptp(observed):
            return None
        observed = (observed - observed.mean()) / observed.std()
        return replace(self, points=self.points[rows], observed=observed)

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
    samples: Samples,
    extents: Floats,
    tied: int,
    size: int,
    as_numbers: Callable[[Floats], Floats],
    units: Floats | None = None,
) -> list[list[Window]]:
    """Sample windows from all the data, and from ever smaller regions of them. Collective.

    The windows are the same on every rank, and on any number of ranks.

    Parameters
    ----------
    samples : Samples
        The data. Values may be NaN, and sites may repeat.
    extents, tied
        As in `Window`.
    size : int
        The largest number of sites in a window.
    as_numbers : callable
        A function that maps rows of values to columns of real numbers.
    units : ndarray, shape (d,), optional
        The numbers by which the sites' coordinates were divided. The windows undo that.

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
        order = np.argsort(allgather_rows(samples.comm, np.flatnonzero(is_own)))
        points, values = (
            allgather_rows(samples.comm, array[rows])[order]
            for array in (sites.points, samples.values)
        )
        points = points if units is None else points * units
        found = (_window(points, column, extents, tied) for column in as_numbers(values).T)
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


def _window(points: Floats, values: Floats, extents: Floats, tied: int) -> Window | None:
    """Return the window of one column, without its missing values and near twins.

    The result is None if the values are linear, or if too few sites remain.
    """
    points, values = points[np.isfinite(values)], values[np.isfinite(values)]
    if len(points) < _FEWEST_SITES or not np.ptp(values):
        return None
    centre, values = points.mean(axis=0), (values - values.min()) / np.ptp(values)
    set_size = min(6 + 3 * len(centre), 30)  # capped, as a set's cost is cubic in its size
    window = Window(centre, points - centre, values, extents, tied, set_size).without_twins()
    return None if window is None or window.is_linear else window
