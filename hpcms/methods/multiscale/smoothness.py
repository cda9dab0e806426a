"""Whether polynomials of high degree suit the data, judged in windows of all sizes.

A window is a cube around a site. The data are smooth in it if the residual of a least-squares
polynomial falls fast with the degree. All calls are collective.
"""

from dataclasses import dataclass
from math import ceil

import numpy as np

from ..._native import patches as native
from ...arrays import Floats, Indices, Mask
from ...geometry import ClusterTree
from ...geometry.box_queries import BoxContents, BoxSampler, cubes
from ...linalg.polynomials import Polynomials, polynomials, space_size
from ...parallel import allgather_rows, bounds_of, reduce_max
from ..samples import Samples

# In one, two and three dimensions. Beyond these degrees a patch costs more than it gains.
_DEGREES = (16, 16, 10)
_LEAST_DEGREE = 4  # a lower one is no better than a level of Wendland(1)
SITES_PER_TERM = 2  # with fewer, least squares on scattered sites is unstable
_BINS_PER_TERM = 7  # of a sample; more would hardly lower the error
_PROBES = 8  # windows of each size; a majority of them is seldom chance
_ROUNDS = 12  # of the search for a window's width, which at most halves or doubles in each

# Doubling the degree gains 2^ν on data with ν derivatives. Polynomials beat Wendland(1) from ν = 4.
_FAST_DECAY = 16
_NEARLY_ALL = 3000  # the gain over a plane that makes a polynomial worth while at any rate of decay
_SLOW_DECAY = 3  # under this, the residual is noise or rough detail that no patch can follow
_ROUNDING = 1e-9  # a residual below this part of the values' range tells nothing of its decay
# A term with less than this mean square of its own vanishes on the sites: they lie on a few tracks
# or layers, and show nothing of higher degrees across these. A sphere loses a term at degree 2.
_LEAST_PIVOT, _SURFACE_DEGREE = 1e-9, 2


def patch_space(sites: ClusterTree) -> Polynomials | None:
    """Return the polynomials for patches, or None if there are too many axes or too few sites."""
    dim = sites.local.dim
    for degree in range(_DEGREES[dim - 1] if dim <= len(_DEGREES) else 0, _LEAST_DEGREE, -1):
        if usual_count(space := polynomials(dim, degree)) <= sites.size:
            return space
    return None


def usual_count(space: Polynomials) -> int:
    """Return the number of sites in the smallest patches: a fifth more than a fit needs."""
    return ceil(1.2 * SITES_PER_TERM * len(space))


def sampler_for(
    space: Polynomials, sites: ClusterTree, values: Floats, omitted: Indices
) -> BoxSampler:
    return BoxSampler.without(
        omitted, sites, values, ceil((_BINS_PER_TERM * len(space)) ** (1 / space.dim))
    )


def are_smooth(samples: Samples) -> Mask:
    """Tell which columns are smooth in most windows of some size."""
    sites, is_smooth = samples.sites, np.zeros(samples.values.shape[1], bool)
    if not (space := patch_space(sites)):
        return is_smooth
    windows = Windows.around_some_sites(samples, space)
    whole = windows.decay(sites.partition.bounds[None][: sites.comm.rank == 0])
    is_smooth = whole.is_fast[0] | (whole.is_nearly_all[0] & ~whole.is_plane[0])
    half_widths = windows.half_widths
    while not is_smooth.all():
        contents = BoxContents.of(sites, cubes(windows.centres, half_widths))
        decay = windows.decay(contents.bounds[contents.counts <= sites.size // 2])
        if len(decay.high) < _PROBES // 2:
            break
        # Flat parts, as of the sea beside a terrain, have no vote.
        votes = ((decay.is_fast | decay.is_nearly_all) & ~decay.is_exact).sum(axis=0)
        is_smooth |= (votes > 1) & (2 * votes > (~decay.is_exact).sum(axis=0))
        half_widths = 2 * half_widths
    return is_smooth


@dataclass(frozen=True, eq=False)
class Decay:
    """The RMS residuals of all ranks' windows, in shape (windows, m) and in the values' range.

    They are those of a plane, of half the highest degree that a window's sites can tell, and of
    that degree. If that degree is too low to judge by, all three are the plane's.
    """

    plane: Floats
    half: Floats
    high: Floats

    @property
    def is_plane(self) -> Mask:
        return self.plane <= _ROUNDING

    @property
    def is_exact(self) -> Mask:
        return self.half <= _ROUNDING

    @property
    def is_fast(self) -> Mask:
        return (self.half >= _FAST_DECAY * self.high) & ~self.is_exact

    @property
    def is_nearly_all(self) -> Mask:
        return self.plane >= _NEARLY_ALL * self.high


@dataclass(frozen=True, eq=False)
class Windows:
    """A rank's share of some cubes that each hold about as many sites as the smallest patches."""

    space: Polynomials
    sampler: BoxSampler
    centres: Floats
    half_widths: Floats
    ranges: Floats

    @classmethod
    def around_some_sites(cls, samples: Samples, space: Polynomials) -> "Windows":
        sites, wanted = samples.sites, usual_count(space)
        centres = sites.points[sites.sample(_PROBES)]
        guess = sites.partition.diameter * (wanted / sites.size) ** (1 / space.dim) / 3
        half_widths = np.full(len(centres), guess)
        for _ in range(_ROUNDS):
            lack = wanted / BoxContents.of(sites, cubes(centres, half_widths)).counts
            if not reduce_max(sites.comm, (is_off := np.abs(lack - 1) > 0.1).any()):
                break
            half_widths[is_off] *= np.clip(lack[is_off] ** (1 / space.dim), 0.5, 2)
        ranges = np.ptp(bounds_of(samples.comm, samples.values), axis=0)
        sampler = sampler_for(space, sites, samples.values, np.empty(0, np.intp))
        return cls(space, sampler, centres, half_widths, np.where(ranges > 0, ranges, 1.0))

    @property
    def typical_width(self) -> float:
        return 2 * float(np.median(allgather_rows(self.sampler.sites.comm, self.half_widths)))

    def noise(self) -> Floats:
        """Return the RMS of what no patch can follow, or 0 for a column that has nothing such."""
        boxes = cubes(self.centres, self.half_widths)
        decay = self.decay(BoxContents.of(self.sampler.sites, boxes).bounds)
        is_slow = (decay.half < _SLOW_DECAY * decay.high) & (decay.high < decay.plane)
        return self.ranges * np.median(decay.high * is_slow, axis=0)

    def decay(self, boxes: Floats) -> Decay:
        """Fit polynomials to the sites that each of this rank's boxes bounds."""
        # One site from each bin: clusters and twins would make the residual look smaller.
        points, values, starts = self.sampler(boxes, np.zeros(len(boxes)))
        counts = np.diff(starts)
        values = (values - values[starts[:-1]].repeat(counts, axis=0)) / self.ranges
        pivots, squares = native.judge(self.space, boxes, points, values, starts)
        terms = np.array([space_size(self.space.dim, n) for n in range(self.space.degree + 1)])
        is_told = np.minimum.accumulate(pivots, axis=1) >= _LEAST_PIVOT
        if self.space.dim > 2:
            is_told[~is_told[:, _SURFACE_DEGREE]] = True
        highest = (is_told & (SITES_PER_TERM * terms <= counts[:, None])).sum(axis=1) - 1
        degrees = np.where(
            highest < _LEAST_DEGREE, 1, [np.ones_like(highest), highest // 2, highest]
        )
        found = squares[np.arange(len(boxes)), :, degrees]
        residuals = np.sqrt(found / np.maximum(counts - terms[degrees], 1)[..., None])
        gathered = allgather_rows(self.sampler.sites.comm, residuals.transpose(1, 0, 2))
        return Decay(*gathered.transpose(1, 0, 2))
