"""The stencils of some targets: their weights on the sites, and how good those are."""

from dataclasses import dataclass, fields
from math import comb

import numpy as np

from ..._native import stencils as native
from ..._native.runs import take_runs
from ...arrays import Floats, Indices, Mask, offsets_of
from ...geometry.footprints import Footprints
from ...parallel import collectively

_POINTS_PER_TERM = 2  # with fewer the weights grow quickly, and with more the error does
_POINTS_PER_AXIS = 6  # the least size, with which few targets fall outside their neighbours' hull
# The amplification is the sum of a stencil's absolute weights, the Lebesgue function. It is about
# 2 among evenly spread sites. Above the first bound a better stencil is looked for. Above the
# second the degree falls: extrapolating a quartic by half a cell at a cube's corner stays below it.
_GOOD_AMPLIFICATION, _MOST_AMPLIFICATION = 6, 30.0
_CLEAR_GAIN = 0.7  # a wider stencil must lower the amplification by this factor to be worth it
# Two lengths of a defect, over the spread. Below the first, a target lies in its sheet. From the
# second on, the defect errs more than a low degree does.
_NO_GAP, _WIDE_GAP = 1e-9, 0.01
_CLOSING = 0.1  # a stencil that leaves this share of a wide gap has found sites on its other side
_REMOTE = 0.8  # spreads; a target among even sites has a third at most, and one in a wide hole 1


@dataclass(frozen=True)
class Scheme:
    """The kind of weights. Order 0 stands for convex weights, which aim at linear fields."""

    order: int

    @property
    def degree(self) -> int:
        return max(1, self.order)

    def size(self, tangents: int) -> int:
        """Return the usual number of sites in a stencil that spreads along so many axes."""
        terms = comb(self.degree + tangents, tangents)
        return max(_POINTS_PER_TERM * terms, _POINTS_PER_AXIS * tangents)

    def sizes(self, dim: int) -> Indices:
        """Return the usual size for each number of axes up to `dim`."""
        return np.array([self.size(tangents) for tangents in range(dim + 1)])

    def weigh(
        self, near: Footprints, mesh_tangents: int, metrics: Floats | None = None
    ) -> "Stencils":
        """Return the stencils of the targets on their footprints. Collective.

        `mesh_tangents` is the number of axes along which most of the mesh spreads.
        """
        tree = near.halo.tree
        numbers = near.halo.extend(tree.numbers)
        usual_sizes = np.minimum(self.sizes(tree.local.dim), tree.size)
        with collectively(tree.comm):
            (starts, sites, weights), integers, reals, defects = native.weigh(
                near,
                numbers,
                metrics,
                self.degree,
                mesh_tangents,
                not self.order,
                _MOST_AMPLIFICATION,
                usual_sizes,
            )
        degrees, tangents, nearest, is_slab = integers
        amplifications, distances, spreads = reals
        return Stencils(
            sites=sites,
            weights=weights,
            starts=starts[:-1],
            sizes=np.diff(starts),
            degrees=degrees,
            tangents=tangents,
            amplifications=amplifications,
            defects=defects,
            spreads=spreads,
            nearest=near.halo.points.points.take(nearest, axis=0),
            is_remote=distances > _REMOTE * spreads,
            is_cramped=np.diff(near.starts) < usual_sizes[tangents],
            is_slab=is_slab > 0,
        )


@dataclass(eq=False)
class Stencils:
    """A sparse row for each target. All attributes but the first two have one entry for each.

    Attributes
    ----------
    sites, weights : ndarray
        The global numbers of sites, and their weights. A row has `sizes[i]` of them, from
        `starts[i]` on.
    degrees : ndarray of int
        The degree of the polynomials along the tangential axes that the weights reproduce.
    tangents : ndarray of int
        The number of axes along which the sites spread, such as 2 on a surface. It is 0 for a
        target that coincides with a site.
    amplifications : ndarray
        The sum of the absolute weights.
    defects : ndarray, shape (n, d)
        The target minus the weighted sum of the sites. A linear field errs by its slope times it.
    spreads : ndarray
        The sites' root mean square distance from their mean, in the metric of the search.
    nearest : ndarray, shape (n, d)
        The nearest site.
    is_remote : ndarray of bool
        Whether that site is about as far away as the stencil spreads, or farther.
    is_cramped : ndarray of bool
        Whether the stencil was chosen from fewer sites than is usual for its number of axes.
    is_slab : ndarray of bool
        Whether the sites fill a thin volume, which the stencil may cross from side to side.
    """

    sites: Indices
    weights: Floats
    starts: Indices
    sizes: Indices
    degrees: Indices
    tangents: Indices
    amplifications: Floats
    defects: Floats
    spreads: Floats
    nearest: Floats
    is_remote: Mask
    is_cramped: Mask
    is_slab: Mask

    @property
    def gaps(self) -> Floats:
        """The lengths of the defects."""
        return np.sqrt(np.einsum("ij,ij->i", self.defects, self.defects))

    def are_lowered(self, goals: Indices) -> Mask:
        """Mark the stencils below the degree that `goals` has for their number of axes."""
        return self.degrees < goals[self.tangents]

    def are_poor(self, goals: Indices) -> Mask:
        """Mark the stencils that more sites may improve."""
        is_amplifying = self.amplifications > _GOOD_AMPLIFICATION
        return self.are_lowered(goals) | self.is_cramped | is_amplifying

    def are_far_off_sheet(self) -> Mask:
        return self.gaps > _WIDE_GAP * self.spreads

    def __getitem__(self, rows: Indices | Mask) -> "Stencils":
        """Return some of the rows. They share their entries with these."""
        per_target = (getattr(self, name)[rows] for name in _PER_TARGET)
        return Stencils(self.sites, self.weights, *per_target)

    def improve(self, rows: Indices, others: "Stencils") -> None:
        """Replace each of the given rows by its counterpart in `others`, if that is better."""
        is_better = others._beat(self[rows])
        self.replace(rows[is_better], others[is_better])

    def replace(self, rows: Indices, others: "Stencils") -> None:
        for name in _PER_TARGET:
            getattr(self, name)[rows] = getattr(others, name)
        if len(rows):
            self.starts[rows] = len(self.sites) + offsets_of(others.sizes)[:-1]
            added = others.starts, others.sizes
            self.sites = np.concatenate([self.sites, take_runs(others.sites, *added)])
            self.weights = np.concatenate([self.weights, take_runs(others.weights, *added)])

    def _beat(self, old: "Stencils") -> Mask:
        """Prefer a further axis, then a higher degree, then a sounder shape or smaller weights."""
        is_sounder = (old.is_cramped & ~self.is_cramped) | (old.is_slab & ~self.is_slab)
        is_preferred = np.where(
            old.amplifications > _GOOD_AMPLIFICATION,
            self.amplifications < _CLEAR_GAIN * old.amplifications,
            is_sounder & (self.amplifications <= _GOOD_AMPLIFICATION),
        )
        is_tame = self.amplifications < 2 * np.maximum(_GOOD_AMPLIFICATION, old.amplifications)
        is_higher = (self.degrees > old.degrees) & (is_tame | (old.degrees == 0))
        is_finer = np.where(self.degrees == old.degrees, is_preferred, is_higher)
        least_degree = np.where(old.are_far_off_sheet(), 1, np.maximum(1, old.degrees))
        is_no_farther = self.gaps <= np.maximum(old.gaps, _WIDE_GAP * old.spreads)
        gains_axis = (self.tangents > old.tangents) & (old.gaps > _NO_GAP * old.spreads)
        loses_axis = (self.tangents < old.tangents) & (self.gaps > _NO_GAP * old.spreads)
        is_finer &= ~(loses_axis & old.is_slab) | (old.degrees == 0)
        closes_gap = old.are_far_off_sheet() & (self.gaps < _CLOSING * old.gaps)
        is_better = np.where(gains_axis, self.degrees >= least_degree, is_finer)
        return closes_gap | (is_no_farther & is_better)


_PER_TARGET = [field.name for field in fields(Stencils)[2:]]
