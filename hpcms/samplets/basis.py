"""The samplet basis of a point set, and its fast transform."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._native import samplets
from ..arrays import Floats, Indices, offsets_of, ranges
from ..geometry import ClusterTree
from ..geometry.hierarchy import Hierarchy
from ..inputs import (
    Shape,
    checked_comm,
    checked_points,
    checked_rows,
    require_between,
    require_same,
    require_whole,
)
from ..linalg.polynomials import space_size
from ..parallel import (
    Comm,
    collective_call,
    collectively,
    first_row,
    gather_everywhere,
    one_blas_thread,
    reduce_max,
    reduce_sum,
)
from .thresholding import Spectrum
from .two_scale import INPUTS, SCALING, TwoScale


class SampletBasis:
    """An orthonormal basis of the vectors with one entry for each of N points.

    Nearly all its members, the samplets, live on a cluster of points and are orthogonal to all
    polynomials of degree below `moments`. So a smooth signal has few large coefficients. The last
    few members span those polynomials. The basis does not depend on the order of the points or on
    how ranks share them. Building it, and each transform, costs O(N). All calls are collective.

    Args:
        points: this rank's (n, d) points, maybe none.
        moments: the number of vanishing moments.
        comm: the ranks that hold the basis; by default all.

    Attributes:
        size: N.
        rows: which of the N coefficients this rank holds.
    """

    @collective_call
    def __init__(self, points: ArrayLike, moments: int = 4, comm: Comm | None = None) -> None:
        self.comm = comm = checked_comm(comm)
        with collectively(comm):
            self.moments = require_whole("moments", moments, 1)
        require_same(comm, self.moments)
        self._tree, self._sorting = ClusterTree.sort(comm, checked_points(comm, points))
        self.size = self._tree.size
        # Clusters with no more points than polynomials have no samplets.
        leaf_size = min(space_size(self._tree.local.dim, self.moments - 1), self.size)
        self._hierarchy = Hierarchy.over(self._tree, leaf_size)
        with one_blas_thread():
            self._two_scale = TwoScale.build(self._hierarchy, self.moments)
        # A transform keeps the outputs of all nodes in one array.
        self._slots = offsets_of(self._two_scale.counts[:, INPUTS])
        count = int(self._two_scale.samplets[self._two_scale.owned].sum())
        first = first_row(comm, count)
        self.rows = range(first, first + count)

    @collective_call
    def forward(self, values: ArrayLike) -> Floats:
        """The coefficients, shape (len(rows), ...), of values of shape (n, ...) at the points."""
        columns, shape = checked_rows(self.comm, values, len(self._sorting), "values")
        with one_blas_thread():
            return self._forward(columns).reshape(len(self.rows), *shape)

    @collective_call
    def inverse(self, coefficients: ArrayLike) -> Floats:
        """Undo `forward`."""
        columns, shape = self._checked(coefficients)
        with one_blas_thread():
            return self._inverse(columns).reshape(len(self._sorting), *shape)

    @collective_call
    def threshold(self, coefficients: ArrayLike, accuracy: float) -> Floats:
        """A copy in which the smallest coefficients of each signal are zero.

        Together they had at most `accuracy` times the signal's 2-norm.
        """
        with collectively(self.comm):
            require_between("accuracy", accuracy, 0, 1, closed=True)
        require_same(self.comm, float(accuracy))
        columns, shape = self._checked(coefficients)
        kept = columns.copy()
        for signal in kept.T:
            sizes = np.abs(signal)
            sizes /= reduce_max(self.comm, sizes.max(initial=0.0)) or 1.0
            spectrum = Spectrum.of(self.comm, [sizes])
            signal[sizes < spectrum.cutoff(accuracy**2 * spectrum.total)] = 0
        return kept.reshape(len(kept), *shape)

    def _checked(self, coefficients: Any) -> tuple[Floats, Shape]:
        return checked_rows(self.comm, coefficients, len(self.rows), "coefficients", "samplets")

    def _forward(self, values: Floats) -> Floats:
        return self._analyse(self._sorting.forward(values))

    def _inverse(self, coefficients: Floats) -> Floats:
        return self._sorting.backward(self._synthesise(coefficients))

    def _analyse(self, values: Floats) -> Floats:
        """From (n, m) values in tree order."""
        hierarchy = self._hierarchy
        outputs = np.empty((self._slots[-1], values.shape[1]))
        basis = hierarchy, self._two_scale, self._slots
        samplets.analyse(*basis, *hierarchy.branches, values, outputs)
        own = outputs[self._scaling_slots(hierarchy.own_cells)]
        outputs[self._scaling_slots(hierarchy.cells)] = gather_everywhere(self.comm, own)
        samplets.analyse(*basis, *hierarchy.crown, values, outputs)
        return outputs.take(self._samplet_slots(), axis=0)

    def _synthesise(self, coefficients: Floats) -> Floats:
        """To (n, m) values in tree order."""
        hierarchy = self._hierarchy
        values = np.empty((len(self._tree.local), coefficients.shape[1]))
        outputs = np.zeros((self._slots[-1], coefficients.shape[1]))
        outputs[self._samplet_slots()] = coefficients
        crown = outputs[self._slots[hierarchy.crown[0]] :]
        crown[:] = reduce_sum(self.comm, crown)
        basis = hierarchy, self._two_scale, self._slots
        for nodes in (hierarchy.crown, hierarchy.branches):
            samplets.synthesise(*basis, *nodes, values, outputs)
        return values

    def _scaling_slots(self, nodes: Indices) -> Indices:
        return ranges(self._slots[nodes], self._two_scale.counts[nodes, SCALING])

    def _samplet_slots(self) -> Indices:
        two_scale, nodes = self._two_scale, self._two_scale.owned
        starts = self._slots[nodes] + two_scale.counts[nodes, SCALING]
        return ranges(starts, two_scale.samplets[nodes])
