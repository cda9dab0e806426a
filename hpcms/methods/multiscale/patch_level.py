"""The opening level of smooth data: least-squares polynomials on ever smaller patches.

A patch is split while it has a site whose residual is above the tolerance, and sites enough for its
children. Each child is fitted by the rank that owns its centre, to a sample of the sites around it.
"""

from dataclasses import dataclass
from itertools import product
from math import ceil, frexp, ldexp, log2, sqrt

import numpy as np

from ..._native import patches as native
from ...arrays import Floats, Indices, Mask
from ...geometry import ClusterTree
from ...geometry.box_queries import BoxContents, BoxSampler, cubes, longest_sides
from ...linalg.patch_sum import SUPPORT, Patches, PatchSum
from ...linalg.polynomials import Polynomials
from ...parallel import column_norms, reduce_max, reduce_min, reduce_sum
from ..records import LevelReport
from ..samples import Samples
from ..solver.residual_correction import ResidualCorrection
from .smoothness import SITES_PER_TERM, Windows, patch_space, sampler_for

# Sites that tell the error, and are left to the later levels. Their RMS is good to a few per cent.
_MOST_HELD_OUT, _SITES_PER_HELD_OUT = 4096, 16
_MARGIN = 1.2  # a polynomial's box over its sites' extent, so that it fades out beyond them
_ROOT_OVER_DATA = 1.15  # the root's children then have their full weight at all sites
_RANDOM_PER_TERM = 4  # sites of a sample beside those from its bins; small patches so use all
_GROWTH = 1.15  # a step by which a patch widens its search for sites
_WIDEST = 0.8  # of its parent's support: a child whose sites spread wider would gain nothing
_NOISE_PEAK = 6  # normal noise exceeds this many times its RMS at one site in 10⁸
_SIDE_BITS, _FEWEST_ULPS = 8, 2**20  # a short side and a cell of many ulps keep the centres exact


@dataclass(frozen=True, eq=False)
class PatchLevel:
    """Patches that fit some samples.

    Attributes
    ----------
    errors : (m,) array
        Each column's RMS error at unseen sites.
    usual_width : float
        The width of a cube that holds just enough sites for a patch.
    """

    function: PatchSum
    errors: Floats
    usual_width: float

    @classmethod
    def fit(cls, samples: Samples, tolerance: float) -> "PatchLevel":
        """Fit values of order 1 to the tolerance, as far as the sites allow. Collective."""
        sites, values, comm = samples.sites, samples.values, samples.comm
        space = patch_space(sites)
        assert space
        windows = Windows.around_some_sites(samples, space)
        bounds = np.maximum(tolerance, _NOISE_PEAK * windows.noise())
        root_cell = _root_cell(sites, (width := windows.typical_width) / SUPPORT)
        del windows
        held_out = sites.sample(min(_MOST_HELD_OUT, sites.size // _SITES_PER_HELD_OUT + 1))
        fitter = _Fitter(space, sampler_for(space, sites, values, held_out))

        depth = fitter.fit(*_root(sites, root_cell))
        depths, fitted, everywhere = [], np.zeros_like(values), np.ones(len(values), bool)
        while reduce_sum(comm, len(depth)):
            depths.append(depth)
            if len((near := PatchSum.over(sites.partition, space, root_cell[-1], depth)).patches):
                weights, sums = near.weighted_sums(near.patches, sites.local, everywhere)
                fitted *= (1 - weights)[:, None]
                fitted += sums
            depth = fitter.refined(depth, (np.abs(values - fitted) > bounds).any(axis=1))

        # The few held-out sites may all miss a small region that has most of the error.
        fitted -= values
        errors = (
            column_norms(comm, some) / sqrt(reduce_sum(comm, len(some)))
            for some in (fitted, fitted[held_out])
        )
        function = PatchSum.over(sites.partition, space, root_cell[-1], Patches.joined(depths))
        return cls(function, np.maximum(*errors), width)

    def open(self, fit: ResidualCorrection) -> None:
        """Make the patches the first level of a fit. Collective."""
        comm, function = fit.samples.comm, self.function
        report: LevelReport = {
            "points": reduce_sum(comm, int(function.is_owned.sum())),
            "operator": "patches",
            "degree": function.space.degree,
            "length_scale": reduce_min(comm, float(function.patches.sides.min())),
            "entries_per_row": None,
            "iterations": 0,
        }
        fit.open_with(function, report, self.errors)


def _root_cell(sites: ClusterTree, finest_side: float) -> Floats:
    """Return a cell around all sites, from which halving leads to about the given side."""
    bounds = sites.partition.bounds
    halvings = ceil(log2(_ROOT_OVER_DATA * longest_sides(bounds[None])[0] / finest_side))
    fraction, exponent = frexp(ldexp(finest_side, halvings))
    step = ldexp(1, exponent - _SIDE_BITS)
    return np.r_[np.round(bounds.mean(axis=0) / step), ceil(ldexp(fraction, _SIDE_BITS))] * step


def _root(sites: ClusterTree, cell: Floats) -> tuple[Floats, Floats, Indices]:
    """Return the root's cell, bounds and count on rank 0, and no rows elsewhere."""
    own = slice(sites.comm.rank == 0)
    return cell[None][own], sites.partition.bounds[None][own], np.array([sites.size])[own]


@dataclass(frozen=True, eq=False)
class _Fitter:
    space: Polynomials
    sampler: BoxSampler

    def fit(
        self, cells: Floats, bounds: Floats, counts: Indices, parents: Patches | None = None
    ) -> Patches:
        """Fit each cell to the sites in its bounding box, starting from its parent's polynomial."""
        sample = self.sampler(bounds, _RANDOM_PER_TERM * len(self.space) / counts)
        boxes = _boxes_around(bounds, parents)
        start = (None, None) if parents is None else (parents.boxes, parents.coefficients)
        return Patches(cells, boxes, native.fit(self.space, boxes, *sample, *start))

    def refined(self, parents: Patches, is_unresolved: Mask) -> Patches:
        """Return this rank's patches of the next depth."""
        sites = self.sampler.sites
        of_parent, cells = _children(parents)
        contents = BoxContents.of(
            sites, cubes(cells[:, :-1], SUPPORT / 2 * cells[:, -1]), is_unresolved
        )
        is_wanted = contents.marked > 0
        cells, of_parent = cells[is_wanted], of_parent[is_wanted]
        bounds, counts = contents.bounds[is_wanted], contents.counts[is_wanted]
        kept = np.flatnonzero(self._widen(cells, bounds, counts))
        plan = sites.partition.route(np.ascontiguousarray(cells[kept, :-1]))
        cells, bounds, counts = (plan.forward(array[kept]) for array in (cells, bounds, counts))
        return self.fit(cells, bounds, counts, parents[of_parent[kept]].sent(plan))

    def _widen(self, cells: Floats, bounds: Floats, counts: Indices) -> Mask:
        """Widen, in place, the bounds that hold too few sites. Return which cells have enough."""
        sites, needed = self.sampler.sites, SITES_PER_TERM * len(self.space)
        widest = _WIDEST * SUPPORT * 2 * cells[:, -1]
        # The search spreads from the cell's own sites, which at a boundary lie off its centre.
        centres, widths = bounds.mean(axis=1), SUPPORT * cells[:, -1]
        lower, upper = sites.partition.bounds
        while True:
            is_narrow = (longest_sides(bounds) <= widest) & (widths <= 2 * widest)
            rows = np.flatnonzero(is_narrow & (counts < needed))
            if not reduce_max(sites.comm, len(rows)):
                return is_narrow & (counts >= needed)
            widths[rows] *= _GROWTH
            reach = np.minimum(widths[rows, None], upper - lower) / 2
            inside = np.clip(centres[rows], lower + reach, upper - reach)
            contents = BoxContents.of(sites, cubes(inside, widths[rows] / 2))
            bounds[rows], counts[rows] = contents.bounds, contents.counts


def _boxes_around(bounds: Floats, parents: Patches | None) -> Floats:
    """Return cubes, which treat all directions alike, however thin the sites lie.

    Each keeps to its parent's box as far as its margin allows: outside, that polynomial runs wild.
    """
    centres, longest = bounds.mean(axis=1), longest_sides(bounds)[:, None]
    half_widths = _MARGIN / 2 * longest
    if parents is not None:
        lower, upper = parents.boxes[:, 0], parents.boxes[:, 1]
        room, play = (
            np.maximum((upper - lower) / 2 - half_widths, 0),
            longest - np.ptp(bounds, axis=1),
        )
        inside = np.clip(centres, (lower + upper) / 2 - room, (lower + upper) / 2 + room)
        centres = np.clip(inside, centres - play / 2, centres + play / 2)
    return cubes(centres, half_widths)


def _children(parents: Patches) -> tuple[Indices, Floats]:
    """Return the parent and the cell of each child."""
    dim = parents.centres.shape[1]
    is_wide = parents.sides > _FEWEST_ULPS * np.spacing(np.abs(parents.centres).max(axis=1))
    of_parent = np.flatnonzero(is_wide).repeat(2**dim)
    steps = np.array([(*corner, -0.5) for corner in product((-0.25, 0.25), repeat=dim)])
    cells = parents.cells[of_parent]
    return of_parent, cells + cells[:, -1:] * np.tile(steps, (is_wide.sum(), 1))
