"""The Cholesky factor of a small kernel matrix, whose block columns the ranks take in turn."""

import numpy as np

from .._native import sums
from ..arrays import Floats
from ..errors import ConvergenceError
from ..kernels import Profile
from ..parallel import Comm, broadcast

_PANEL = 192  # columns; with fewer, the products fall short of the processor's peak


class DenseCholesky:
    """The factor L of K + diag(ridge) = L Lᵀ. The constructor and the methods are collective.

    All ranks pass the same arguments and get the same results, to the last bit on any number of
    ranks. Together they hold the lower triangle once.

    Raises
    ------
    ConvergenceError
        If the matrix is not positive definite to rounding.
    """

    def __init__(self, comm: Comm, points: Floats, profile: Profile, ridge: float | Floats) -> None:
        from scipy.linalg import blas, lapack  # slow to import

        self._comm, self._starts = comm, range(0, len(points), _PANEL)
        self.diagonal = np.full(len(points), ridge, float)
        # Each panel is held transposed, in LAPACK's order, so that no call copies it.
        self._panels: dict[int, Floats] = {}
        for start in self._starts[comm.rank :: comm.size]:
            block = slice(start, start + _PANEL)
            panel = sums.matrix(profile, points[start:], points[block].T.copy()).T
            panel[np.diag_indices(len(panel))] += self.diagonal[block]
            self._panels[start] = panel

        for start in self._starts:
            width = min(_PANEL, len(points) - start)
            if start in self._panels:
                panel = self._panels[start]
                if lapack.dpotrf(panel[:, :width], overwrite_a=True)[1]:
                    panel[0, 0] = np.nan
                elif panel.shape[1] > width:
                    blas.dtrsm(1, panel[:, :width], panel[:, width:], trans_a=1, overwrite_b=True)
            else:
                panel = np.empty((width, len(points) - start), order="F")
            broadcast(comm, panel, self._owner(start))
            self.diagonal[start : start + width] = panel.diagonal()
            if np.isnan(panel.diagonal()).any():
                raise ConvergenceError("the matrix is singular to rounding")
            for later, target in self._panels.items():
                if later > start:
                    rest = panel[:, later - start :]
                    blas.dgemm(-1, rest[:, : len(target)], rest, 1, target, 1, overwrite_c=True)

    def forward(self, rhs: Floats) -> Floats:
        """Return L⁻¹ rhs, for (n, m) right-hand sides.

        Row i, times `diagonal[i]`, is the error with which the earlier points predict row i.
        """
        from scipy.linalg import blas

        result = np.array(rhs, order="C")
        for start in self._starts:
            if (panel := self._panels.get(start)) is not None:
                width = len(panel)
                block = result[start : start + width]
                block[:] = blas.dtrsm(1, panel[:, :width], block, trans_a=1)
                result[start + width :] -= panel[:, width:].T @ block
            broadcast(self._comm, result[start:], self._owner(start))
        return result

    def backward(self, rhs: Floats) -> Floats:
        """Return L⁻ᵀ rhs, for (n, m) right-hand sides."""
        from scipy.linalg import blas

        result = np.array(rhs, order="C")
        for start in reversed(self._starts):
            block = result[start : start + _PANEL]
            if (panel := self._panels.get(start)) is not None:
                width = len(panel)
                block -= panel[:, width:] @ result[start + width :]
                block[:] = blas.dtrsm(1, panel[:, :width], block)
            broadcast(self._comm, block, self._owner(start))
        return result

    def _owner(self, start: int) -> int:
        return start // _PANEL % self._comm.size
