"""Local bases, for callers with points in their own order."""

import warnings
from math import inf
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats
from ..errors import DataWarning
from ..geometry import ClusterTree
from ..geometry.footprints import Footprints
from ..inputs import (
    checked_comm,
    checked_kernel,
    checked_points,
    checked_rows,
    require_between,
    require_same,
)
from ..kernels import Kernel
from ..linalg.lifetime import Destroyable, destructor
from ..linalg.local import FACTORS, KINDS, LocalFunctions, Localization, checked_localization
from ..linalg.startup import start_petsc
from ..parallel import Comm, collective_call, collectively, local_call, one_blas_thread
from .inverse import kernel_inverse

_UNIT_VECTORS = 256  # that are solved for at a time


class LocalBasis(Destroyable):
    """One function Σ_j C_ji φ(|x - x_j|) for each point i, of the few kernels on its footprint.

    C approximates (A + λI)⁻¹ for the Lagrange kinds, and C Cᵀ does for the Newton and root kinds.
    All calls are collective; `destroy`, or the end of a `with` block, frees the memory.

    Args:
        points: this rank's (n, d) points, maybe none.
        localization: a kind, or a `Localization` with its footprints.
        smoothing: λ.
        comm: the ranks that hold the basis; by default all.

    Attributes:
        entries: how many C has.
        regularised: how many footprints were singular to rounding, and got a larger λ.
    """

    @collective_call
    def __init__(
        self,
        kernel: Kernel,
        points: ArrayLike,
        localization: Localization | str = "newton",
        *,
        smoothing: float = 0.0,
        comm: Comm | None = None,
    ) -> None:
        self.comm = comm = checked_comm(comm)
        with collectively(comm):
            checked_kernel(kernel)
            given = checked_localization("localization", localization, (*KINDS, "cutoff"))
            smoothing = require_between("smoothing", smoothing, 0, inf, closed=True)
        self.localization = local = (
            given if isinstance(given, Localization) else Localization(given)
        )
        require_same(comm, (kernel, local, smoothing))
        points = checked_points(comm, points)
        start_petsc(comm)
        from ..linalg.preconditioner import ApproximateInverse, matrix_of

        tree, sorting = ClusterTree.sort(comm, points)
        with one_blas_thread():
            footprints = local._footprints(tree)
            if local.kind == "cutoff":
                functions = _cut_off(footprints, kernel, smoothing)
            else:
                functions = LocalFunctions.solve(footprints, kernel, local.kind, smoothing)
        report = functions.described()
        self.entries = round(report["entries_per_column"] * tree.size)
        self.regularised = report["regularised"]
        if self.regularised:
            message = (
                f"{self.regularised:,} footprints are singular to rounding, and got a larger λ"
            )
            warnings.warn(message, DataWarning, stacklevel=2)
        self._count = len(points)
        self._inverse: ApproximateInverse | None = ApproximateInverse(
            matrix_of(functions, sorting), local.kind in FACTORS
        )

    @collective_call
    def __matmul__(self, values: ArrayLike) -> Floats:
        """The approximate inverse times values of shape (n, ...)."""
        columns, shape = checked_rows(self.comm, values, self._count, "values")
        return self._alive.product(columns).reshape(self._count, *shape)

    @collective_call
    def to_petsc(self) -> Any:
        """C as a new AIJ `PETSc.Mat`. A rank's rows are its own points, in its order."""
        from ..linalg.petsc import PETSc

        return self._alive.transposed.transpose(PETSc.Mat())

    @local_call
    def precondition(self, ksp: Any) -> None:
        """Become the preconditioner of a `PETSc.KSP`, whose rows are the points in the same order.

        A Lagrange kind is not symmetric: use GMRES, with the preconditioner on the right.
        """
        self._alive.install(ksp.getPC())

    @destructor
    def destroy(self) -> None:
        if self._inverse:
            self._inverse.transposed.destroy()
        self._inverse = None

    @property
    def _alive(self) -> Any:
        if not self._inverse:
            raise ValueError("the basis has been destroyed")
        return self._inverse


def _cut_off(footprints: Footprints, kernel: Kernel, smoothing: float) -> LocalFunctions:
    """The inverse is symmetric, so each rank reads its footprints off its rows of each column."""
    tree = footprints.halo.tree
    columns = footprints.spread(tree.numbers)
    rows = np.arange(len(tree.local)).repeat(np.diff(footprints.starts) + 1)
    order, values = np.argsort(columns), np.empty(len(columns))
    firsts = np.arange(0, tree.size, _UNIT_VECTORS)
    batches = np.split(order, np.searchsorted(columns[order], firsts[1:]))
    with kernel_inverse(tree, kernel, smoothing) as inverse:
        for first, batch in zip(firsts, batches, strict=True):
            units = tree.numbers[:, None] == first + np.arange(_UNIT_VECTORS)
            values[batch] = inverse.solve(units.astype(float))[rows[batch], columns[batch] - first]
    return LocalFunctions("cutoff", footprints, values, np.zeros(len(tree.local)))
