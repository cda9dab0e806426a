"""The prediction of a surplus before its point is run, from the decay along each axis.

All sizes are the logarithms of L² norms, in units of the outputs' spread. A decay is the step in
size from a parent to its child, for one axis and level.
"""

from dataclasses import dataclass

import numpy as np

from ...arrays import Floats, Indices, Mask
from .hierarchy import Hierarchy
from .index_set import GrowingSet, IndexSet
from .measures import MOST_NODES

NEGLIGIBLE = np.log(1e-19)

_ROUGH_BELOW = 3  # a Matérn kernel of lower order marks an axis with a kink or a jump
# A surplus may be small by chance, so it counts as at least this share of its prediction. Along a
# rough axis chance is the rule, since most nodes lie far from the kink.
_TRUST, _ROUGH_TRUST = np.log(0.2), np.log(0.7)
_LEAD = 4  # an axis goes on while any of the last quarter of its own line's surpluses is large
_FASTEST, _FASTEST_UNSEEN, _SLOWEST = np.log(1e-6), np.log(0.1), np.log(3)


@dataclass(frozen=True, eq=False)
class Decay:
    """The sizes of a grid's members, and the decays that predict those of further points.

    Attributes
    ----------
    rates : (d, levels) ndarray
        The decay for each axis and level, which is extrapolated beyond the nodes in use.
    reach : (d,) ndarray
        The number of nodes along each axis up to which that extrapolation may be acted on.
    """

    sizes: Floats
    rates: Floats
    reach: Indices

    @classmethod
    def of(cls, hierarchy: Hierarchy, norms: Floats, is_known: Mask, spread: float) -> "Decay":
        """Fit the decays to the terms' L² `norms`. The first member counts as the `spread`."""
        indices = hierarchy.indices
        # A member matters as much as any above it, which cannot be had without it.
        sizes = indices.enveloped(np.log(np.maximum(norms, np.exp(NEGLIGIBLE))))
        sizes[0] = np.log(spread) if spread else 0.0
        counts = indices.node_counts
        reach = np.minimum(counts + np.maximum(2, counts // 3), MOST_NODES)
        rates = _observed_rates(indices, sizes, is_known, reach.max())
        smoothness = np.array([basis.family.smoothness for basis in hierarchy.bases])
        is_rough, axes, levels = (
            smoothness < _ROUGH_BELOW,
            np.arange(len(counts)),
            np.arange(reach.max()),
        )
        last = _extrapolated(rates, counts - 1) + _TRUST
        rates[axes, counts - 1] = np.maximum(rates[axes, counts - 1], last)
        rates = np.where(levels < counts[:, None], rates, _extrapolated(rates, counts)[:, None])
        algebraic = np.log(levels[2:] / (levels[2:] + 1))
        rates[is_rough, 2:] = (smoothness[is_rough, None] + 1.5) * algebraic
        # Far along an axis, it takes several nodes to find out that the function is resolved.
        trust = np.where(is_rough[indices.axes] & (indices.levels > 1), _ROUGH_TRUST, _TRUST)
        slack = np.zeros(indices.size)
        starts = np.append(0, indices.last_edges[:-1] + 1)
        slack[1:] = np.minimum.reduceat(-trust / np.maximum(1, indices.levels // 6), starts)
        indices.compiled.raise_to_predictions(sizes, rates, np.where(is_known, slack, 0))
        # The lines through the first point are cheap, and show each basis. They outrun the others.
        on_axis = np.flatnonzero(indices.roots == 0)
        tops = counts[indices.axes[on_axis]] - 1
        is_late = indices.levels[on_axis] >= tops - tops // _LEAD
        late, largest = on_axis[is_late], np.full(len(counts), -np.inf)
        np.maximum.at(largest, indices.axes[late], sizes[indices.members[late]])
        sizes[indices.members[late]] = largest[indices.axes[late]]
        return cls(sizes, rates, reach)

    def predicted(self, indices: IndexSet) -> Floats:
        """Return the sizes of a larger set's members, of which the new ones are predictions."""
        new, wider = indices.size - len(self.sizes), indices.node_counts.max() - self.rates.shape[1]
        sizes = np.append(self.sizes, np.full(new, NEGLIGIBLE))
        slack = np.append(np.full(len(self.sizes), np.inf), np.zeros(new))
        rates = np.pad(self.rates, ((0, 0), (0, max(0, wider))), "edge")
        indices.compiled.raise_to_predictions(sizes, rates, slack)
        return sizes

    def grow(
        self, grid: GrowingSet, largest: int, lowest: int, failed: Indices, is_bold: bool
    ) -> None:
        """Add the points with the `largest` predictions, and then those of the `lowest` levels.

        The second kind finds interactions that the predictions miss. Some of the first kind go
        above the `failed` members, whose values they then reveal. Unless `is_bold`, no axis
        grows beyond its `reach`, so there may be fewer points than were asked for.
        """
        sizes, before = self.predicted(grid.first(len(grid))), len(grid)
        if is_bold:
            rates = np.pad(self.rates, ((0, 0), (0, MOST_NODES - self.rates.shape[1])), "edge")
        else:
            is_reached = np.arange(self.rates.shape[1]) < self.reach[:, None]
            rates = np.where(is_reached, self.rates, -np.inf)
        # Half a batch shows what a point is worth now, against which repairs are weighed.
        sizes = grid.compiled.grow(largest // 2, sizes, rates, 0)
        if len(failed) and len(grid) > before:
            worth = float(np.median(sizes[before:]))
            sizes = grid.compiled.repair(failed, before + largest - len(grid), sizes, rates, worth)
        sizes = grid.compiled.grow(before + largest - len(grid), sizes, rates, 0)
        grid.compiled.grow(lowest, sizes, rates, 1e4)  # this cost of a level outweighs any size


def _observed_rates(indices: IndexSet, sizes: Floats, is_known: Mask, width: int) -> Floats:
    """Return the mean of two decays: that of the lines' sum of squares, and the lines' mean decay.

    The first follows the few large lines, which make the error. The second follows the many small
    ones, which take the runs.
    """
    is_seen = (indices.parents > 0) & is_known[indices.members]
    members, parents = indices.members[is_seen], indices.parents[is_seen]
    places, squares = (indices.axes * width + indices.levels)[is_seen], np.exp(2 * sizes)
    counts, above, below, steps = (
        np.bincount(places, weights, indices.dim * width).reshape(-1, width)
        for weights in (None, squares[members], squares[parents], sizes[members] - sizes[parents])
    )
    rates, is_met = np.zeros(counts.shape), counts > 0
    rates[is_met] = np.log(above[is_met] / below[is_met]) / 4 + steps[is_met] / counts[is_met] / 2
    # Until an axis has been crossed with another, its own first step predicts its interactions.
    rates[:, 1] = np.where(is_met[:, 1], rates[:, 1], sizes[1 : 1 + indices.dim] - sizes[0])
    return rates.clip(_FASTEST, _SLOWEST)


def _extrapolated(rates: Floats, counts: Indices) -> Floats:
    """Return each axis's mean decay over the last third of its first `counts` levels."""
    starts = np.maximum(1, counts - np.maximum(2, counts // 3))
    sums, axes = rates.cumsum(axis=1), np.arange(len(counts))
    means = (sums[axes, counts - 1] - sums[axes, starts - 1]) / (counts - starts)
    return means.clip(_FASTEST_UNSEEN, -np.log(2) / counts)
