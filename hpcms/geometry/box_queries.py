"""The sites of all ranks that lie in the boxes which a rank asks about. All calls are collective.

Boxes have the shape (k, 2, d): a lower and an upper corner each. Any rank may ask about any box.
"""

from dataclasses import dataclass

import numpy as np

from .._native import boxes as native
from ..arrays import Array, Floats, Indices, Mask, offsets_of, scramble
from ..parallel import Exchange
from .cluster_tree import ClusterTree


def cubes(centres: Floats, half_widths: float | Floats) -> Floats:
    return centres[:, None] + np.reshape(half_widths, (-1, 1, 1)) * [[-1], [1]]


def longest_sides(boxes: Floats) -> Floats:
    return (boxes[:, 1] - boxes[:, 0]).max(axis=1)


@dataclass(frozen=True, eq=False)
class BoxContents:
    """For each box, the number of its sites, that of the marked ones, and their bounding box."""

    counts: Indices
    marked: Indices
    bounds: Floats

    @classmethod
    def of(cls, sites: ClusterTree, boxes: Floats, is_marked: Mask | None = None) -> "BoxContents":
        plan, own = _to_ranks_reached(sites, boxes), len(boxes)
        marks = np.zeros(len(sites.local), bool) if is_marked is None else is_marked
        asked = np.concatenate([boxes, plan.forward(boxes)])
        counts, bounds = native.measure(sites.local, asked, marks.view(np.uint8))
        np.add.at(counts, plan.rows, plan.backward(counts[own:]))
        answers = plan.backward(bounds[own:])
        np.minimum.at(bounds[:, 0], plan.rows, answers[:, 0])
        np.maximum.at(bounds[:, 1], plan.rows, answers[:, 1])
        return cls(counts[:own, 0], counts[:own, 1], bounds[:own])


@dataclass(frozen=True, eq=False)
class BoxSampler:
    """It draws samples that cover all parts of a box, and are the same on any number of ranks.

    Attributes
    ----------
    keys : array of uint64
        A pseudo-random number for each site, or 0 if the site is never drawn.
    bins : int
        The number of bins along each axis of a box. Each gives its outermost site.
    """

    sites: ClusterTree
    values: Floats
    keys: Array
    bins: int

    @classmethod
    def without(cls, rows: Indices, sites: ClusterTree, values: Floats, bins: int) -> "BoxSampler":
        keys = scramble(scramble(sites.numbers)) | np.uint64(1)  # twice, unlike `sites.sample`
        keys[rows] = 0
        return cls(sites, values, keys, bins)

    def __call__(self, boxes: Floats, shares: Floats) -> tuple[Floats, Floats, Indices]:
        """Return the points and values of the boxes' samples, and each box's offset in them.

        Beside the sites from its bins, a box gives the given share of all its sites.
        """
        plan, own = _to_ranks_reached(self.sites, boxes), len(boxes)
        limits = (np.minimum(shares, 1 - 2**-53) * 2.0**64).astype(np.uint64)
        asked, their_limits = (np.concatenate([a, plan.forward(a)]) for a in (boxes, limits))
        rows, starts = native.sample(self.sites.local, self.keys, asked, their_limits, self.bins)
        columns = self.sites.points, self.values, self.keys
        if self.sites.comm.size == 1:
            return columns[0].take(rows, axis=0), columns[1].take(rows, axis=0), starts

        lengths, (kept, sent) = np.diff(starts), np.split(rows, [starts[own]])
        back = Exchange(self.sites.comm, plan.senders.repeat(lengths[own:]), sent)
        of_box = np.r_[np.arange(own), plan.rows].repeat(
            np.r_[lengths[:own], plan.backward(lengths[own:])]
        )
        # Ranks hold consecutive sites, so this order is that of the tree.
        ranks = np.r_[np.full(len(kept), self.sites.comm.rank), back.senders]
        order = np.argsort(of_box * self.sites.comm.size + ranks, kind="stable")
        points, values, keys = (
            np.concatenate([array.take(kept, axis=0), back.forward(array)]).take(order, axis=0)
            for array in columns
        )
        starts = offsets_of(np.bincount(of_box, minlength=own))
        rows, starts = native.sample_runs(points, keys, starts, boxes, limits, self.bins)
        return points.take(rows, axis=0), values.take(rows, axis=0), starts


def _to_ranks_reached(sites: ClusterTree, boxes: Floats) -> Exchange:
    # A few ulps more allow for the rounding of a box's centre.
    reach = longest_sides(boxes) / 2 + 4 * np.spacing(np.abs(boxes).max(axis=(1, 2), initial=0.0))
    return sites.partition.halo_exchange(boxes.mean(axis=1), reach)
