"""The map from the values at a grid's points to their surpluses, also where some are missing."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular
from scipy.sparse.linalg import norm, splu

from ...arrays import Floats, Mask
from .bases import NewtonBasis
from .index_set import IndexSet, Operation

_RIDGE = 1e-14  # on normal equations with a unit diagonal: enough to keep them definite
_REFINEMENTS = 4  # each regains some digits that the normal equations have lost


@dataclass(frozen=True, eq=False)
class Hierarchy:
    """An index set with a basis along each axis.

    Attributes
    ----------
    predictors : sequence of ndarray, or None
        For each axis, a unit lower triangular matrix that takes from each surplus of a grid line
        what its earlier surpluses predict. What is left is the coefficient in the learned basis.
    """

    indices: IndexSet
    bases: Sequence[NewtonBasis]
    predictors: Sequence[Floats] | None = None

    @cached_property
    def norms(self) -> Floats:
        """The L² norm of each member's function in the Newton bases."""
        pairs = zip(self.bases, self.indices.node_counts, strict=True)
        return self.indices.products([basis.norms[:count] for basis, count in pairs])

    @cached_property
    def mixings(self) -> list[Floats | None]:
        """For each axis, the learned functions as columns of coefficients in the Newton basis."""
        if self.predictors is None:
            return [None] * len(self.bases)
        return [
            solve_triangular(matrix, np.eye(len(matrix)), lower=True, check_finite=False)
            for matrix in self._padded_predictors
        ]

    def surpluses(self, values: Floats) -> Floats:
        """Return the coefficients in the Newton bases, for (n, m) values of which none is NaN."""
        rows, matrices = np.array(values, order="C"), [basis.at_nodes for basis in self.bases]
        self.indices.transform(Operation.SOLVE_UNIT_LOWER, matrices, rows)
        return rows

    def unpredicted(self, surpluses: Floats) -> Floats:
        """Convert surpluses to coefficients in the learned bases, if there are any."""
        if self.predictors is None:
            return surpluses
        rows = surpluses.copy()
        self.indices.transform(Operation.MULTIPLY_UNIT_LOWER, self._padded_predictors, rows)
        return rows

    def coefficients(self, values: Floats) -> Floats:
        return self.unpredicted(self.surpluses(values))

    def values(self, coefficients: Floats) -> Floats:
        """Undo `coefficients`."""
        rows, matrices = coefficients.copy(), [basis.at_nodes for basis in self.bases]
        if self.predictors is not None:
            self.indices.transform(Operation.SOLVE_UNIT_LOWER, self._padded_predictors, rows)
        self.indices.transform(Operation.MULTIPLY_UNIT_LOWER, matrices, rows)
        return rows

    def likeliest_coefficients(self, values: Floats, is_known: Mask, sizes: Floats) -> Floats:
        """Return the coefficients of the interpolant whose terms are least beside their sizes.

        A wrong guess at a missing value would add a surplus of its own size to each member above
        it, even to those whose surplus should be tiny. So weighted least squares recovers the value
        as accurately as the finest of them. A member with no known one above it gets no term.

        `sizes` has a row for the Newton bases, and one for the learned bases. Both count, since the
        learned ones alone would confirm any error in the values from which they were learned.
        """
        if is_known.all():
            return self.coefficients(values)
        has_term = self.indices.enveloped(is_known.astype(float)) > 0
        guess = values[np.argmax(is_known)] if is_known.any() else 0.0
        rows = self.surpluses(np.where(is_known[:, None], values, guess))
        forms = [[basis.inverse for basis in self.bases]]
        if self.predictors is not None:
            rows, forms = np.vstack([rows, self.unpredicted(rows)]), [*forms, self._matrices]
        size = self.indices.size
        if len(unknown := np.flatnonzero(has_term & ~is_known)):
            found = (self.indices.compiled.columns(unknown, size, matrices) for matrices in forms)
            columns = sparse.vstack(
                [sparse.csc_matrix(each, (size, len(unknown))) for each in found]
            )
            _minimise(rows, columns, (has_term * self.norms / sizes[: len(forms)]).ravel())
        return rows[-size:] * has_term[:, None]

    @cached_property
    def _padded_predictors(self) -> list[Floats]:
        """The predictors for the nodes in use. Those that are newer are not predicted."""
        padded = [np.eye(count) for count in self.indices.node_counts]
        for matrix, known in zip(padded, self.predictors or (), strict=False):
            matrix[: len(known), : len(known)] = known
        return padded

    @cached_property
    def _matrices(self) -> list[Floats]:
        """For each axis, the matrix that maps a line's values to its coefficients."""
        return [
            matrix @ basis.inverse[: len(matrix), : len(matrix)]
            for matrix, basis in zip(self._padded_predictors, self.bases, strict=True)
        ]


def _minimise(rows: Floats, columns: sparse.spmatrix, weights: Floats) -> None:
    """Add to the rows the combination of the columns that makes their weighted norm least."""
    weighted = sparse.diags(weights) @ columns
    scaling = sparse.diags(1 / norm(weighted, axis=0))
    columns, weighted = columns @ scaling, weighted @ scaling
    normal = splu((weighted.T @ weighted + _RIDGE * sparse.identity(columns.shape[1])).tocsc())
    for _ in range(_REFINEMENTS):
        rows -= columns @ normal.solve(weighted.T @ (weights[:, None] * rows))
