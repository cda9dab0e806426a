"""The samplet basis of a point set, and the fast samplet transform.

See Harbrecht, Kempf and Multerer, "On quasi-localized dual pairs in reproducing kernel Hilbert
spaces", sections 5.1 and 5.2. The transform is the matrix T of their equation (24).
"""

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
    require_integer,
    require_same,
)
from ..linalg.polynomials import space_size
from ..parallel import (
    Comm,
    allgather_rows,
    collective_call,
    collectively,
    first_row,
    one_blas_thread,
    reduce_max,
    reduce_sum,
)
from .thresholding import MagnitudeHistogram
from .two_scale import INPUTS, SCALING, TwoScale


class SampletBasis:
    """An orthonormal wavelet basis for data at N scattered points.

    The basis vectors are the rows of an orthogonal matrix T. Nearly all of them are samplets: each
    is supported on one cluster of points and has vanishing moments,

        Σ_i T_ki p(x_i) = 0  for all polynomials p of total degree below `moments`.

    A smooth signal therefore has few large coefficients. The last C(moments - 1 + d, d) vectors are
    the scaling functions of the root cluster, which span those polynomials. The basis depends
    neither on the order of the points nor on their distribution over the ranks. Its construction
    and each transform cost O(N). The constructor and all methods are collective.

    Parameters
    ----------
    points : array_like of shape (n, d)
        This rank's points. A rank may have none.
    moments : int, default 4
        The number of vanishing moments, q + 1 in the references. It is at least 1.
    comm : mpi4py.MPI.Comm, optional
        The ranks that hold the basis. The default is `MPI.COMM_WORLD`.

    Attributes
    ----------
    size : int
        The number N of points on all ranks.
    rows : range
        The indices of the coefficients that this rank holds. Their number may differ from n.
    moments : int
        The number of vanishing moments.
    comm : mpi4py.MPI.Comm
        The ranks that hold the basis.

    Raises
    ------
    ValueError
        If an argument is invalid, if the ranks disagree on `moments`, or if the basis would not fit
        in memory.

    See Also
    --------
    SampletMatrix : A kernel matrix that is compressed in this basis.

    References
    ----------
    H. Harbrecht and M. Multerer, "Samplets: Construction and scattered data compression",
    Journal of Computational Physics 471, 111616, 2022.

    H. Harbrecht, R. Kempf and M. Multerer, "On quasi-localized dual pairs in reproducing
    kernel Hilbert spaces", 2024, section 5.1.

    Examples
    --------
    With three vanishing moments, a quadratic in the plane needs only the six scaling functions.

    >>> import numpy as np
    >>> from hpcms.samplets import SampletBasis
    >>> points = np.random.default_rng(0).random((500, 2))
    >>> values = 1 + points[:, 0] * points[:, 1]
    >>> basis = SampletBasis(points, moments=3)
    >>> coefficients = basis.forward(values)
    >>> np.allclose(coefficients[:-6], 0)
    True
    >>> np.allclose(basis.inverse(coefficients), values)
    True
    """

    @collective_call
    def __init__(self, points: ArrayLike, moments: int = 4, comm: Comm | None = None) -> None:
        self.comm = comm = checked_comm(comm)
        with collectively(comm):
            self.moments = require_integer("moments", moments, 1)
        require_same(comm, self.moments)
        self._tree, self._sorting = ClusterTree.sort(comm, checked_points(comm, points))
        self.size = self._tree.size
        # A cluster with no more points than polynomials has no samplets, so it is not split.
        leaf_size = min(space_size(self._tree.local.dim, self.moments - 1), self.size)
        self._hierarchy = Hierarchy.over(self._tree, leaf_size)
        with one_blas_thread():
            self._two_scale = TwoScale.build(self._hierarchy, self.moments)
        # A transform keeps all nodes' outputs in one array, in which these are their offsets.
        self._slots = offsets_of(self._two_scale.counts[:, INPUTS])
        count = int(self._two_scale.samplet_counts[self._two_scale.owned].sum())
        first = first_row(comm, count)
        self.rows = range(first, first + count)

    @collective_call
    def forward(self, values: ArrayLike) -> Floats:
        """Apply the fast samplet transform, f ↦ T f. Collective.

        Parameters
        ----------
        values : array_like of shape (n, ...)
            The values at this rank's points, in the order in which the points were given. Trailing
            axes hold separate signals.

        Returns
        -------
        ndarray of shape (len(rows), ...)
            This rank's samplet coefficients.

        Raises
        ------
        ValueError
            If the values have the wrong shape or are not finite.
        """
        columns, shape = checked_rows(self.comm, values, len(self._sorting), "values")
        with one_blas_thread():
            return self._forward(columns).reshape(len(self.rows), *shape)

    @collective_call
    def inverse(self, coefficients: ArrayLike) -> Floats:
        """Apply the inverse samplet transform, w ↦ Tᵀ w. Collective.

        Parameters
        ----------
        coefficients : array_like of shape (len(rows), ...)
            This rank's samplet coefficients.

        Returns
        -------
        ndarray of shape (n, ...)
            The values at this rank's points, in the order in which the points were given.

        Raises
        ------
        ValueError
            If the coefficients have the wrong shape or are not finite.
        """
        columns, shape = self._checked_coefficients(coefficients)
        with one_blas_thread():
            return self._inverse(columns).reshape(len(self._sorting), *shape)

    @collective_call
    def threshold(self, coefficients: ArrayLike, accuracy: float) -> Floats:
        """Set the smallest coefficients of each signal to zero (hard thresholding). Collective.

        The result w' satisfies ‖w - w'‖₂ ≤ accuracy ‖w‖₂, with the norms taken over all ranks.
        Since T is orthogonal, the same bound holds for the values at the points.

        Parameters
        ----------
        coefficients : array_like of shape (len(rows), ...)
            This rank's samplet coefficients w. Each signal gets its own threshold.
        accuracy : float
            The relative error to allow, in [0, 1).

        Returns
        -------
        ndarray of shape (len(rows), ...)
            A thresholded copy of the coefficients.

        Raises
        ------
        ValueError
            If an argument is invalid, or if the ranks disagree on `accuracy`.
        """
        with collectively(self.comm):
            require_between("accuracy", accuracy, 0, 1, closed=True)
        require_same(self.comm, float(accuracy))
        columns, shape = self._checked_coefficients(coefficients)
        kept = columns.copy()
        for signal in kept.T:
            magnitudes = np.abs(signal)
            magnitudes /= reduce_max(self.comm, magnitudes.max(initial=0.0)) or 1.0
            histogram = MagnitudeHistogram.of(self.comm, [magnitudes])
            signal[magnitudes < histogram.cutoff(accuracy**2 * histogram.total)] = 0
        return kept.reshape(len(kept), *shape)

    def _checked_coefficients(self, coefficients: Any) -> tuple[Floats, Shape]:
        return checked_rows(self.comm, coefficients, len(self.rows), "coefficients", "samplets")

    def _forward(self, values: Floats) -> Floats:
        return self._analyse(self._sorting.forward(values))

    def _inverse(self, coefficients: Floats) -> Floats:
        return self._sorting.backward(self._synthesise(coefficients))

    def _analyse(self, values: Floats) -> Floats:
        """Transform values of shape (n, m) in tree order to coefficients, by an upward pass."""
        hierarchy = self._hierarchy
        outputs = np.empty((self._slots[-1], values.shape[1]))
        basis = hierarchy, self._two_scale, self._slots
        samplets.analyse(*basis, *hierarchy.branches, values, outputs)
        own = outputs[self._scaling_slots(hierarchy.own_cells)]
        outputs[self._scaling_slots(hierarchy.cells)] = allgather_rows(self.comm, own)
        samplets.analyse(*basis, *hierarchy.top_nodes, values, outputs)
        return outputs.take(self._samplet_slots(), axis=0)

    def _synthesise(self, coefficients: Floats) -> Floats:
        """Transform coefficients to values of shape (n, m) in tree order, by a downward pass."""
        hierarchy = self._hierarchy
        values = np.empty((len(self._tree.local), coefficients.shape[1]))
        outputs = np.zeros((self._slots[-1], coefficients.shape[1]))
        outputs[self._samplet_slots()] = coefficients
        top_nodes = outputs[self._slots[hierarchy.top_nodes[0]] :]
        top_nodes[:] = reduce_sum(self.comm, top_nodes)
        basis = hierarchy, self._two_scale, self._slots
        for nodes in (hierarchy.top_nodes, hierarchy.branches):
            samplets.synthesise(*basis, *nodes, values, outputs)
        return values

    def _scaling_slots(self, nodes: Indices) -> Indices:
        return ranges(self._slots[nodes], self._two_scale.counts[nodes, SCALING])

    def _samplet_slots(self) -> Indices:
        two_scale, nodes = self._two_scale, self._two_scale.owned
        starts = self._slots[nodes] + two_scale.counts[nodes, SCALING]
        return ranges(starts, two_scale.samplet_counts[nodes])
