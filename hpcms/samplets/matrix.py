"""Kernel matrices, compressed in samplet coordinates."""

import warnings
from functools import cached_property
from typing import Any

from numpy.typing import ArrayLike

from ..arrays import Floats
from ..errors import FitWarning
from ..inputs import checked_comm, checked_kernel, checked_rows, require_same
from ..kernels import Kernel
from ..linalg.lifetime import Destroyable, destructor
from ..linalg.startup import start_petsc
from ..parallel import Comm, collective_call, collectively, local_call, one_blas_thread
from .basis import SampletBasis
from .compression import Compression, checked_compression, compression_for
from .sampling import estimate_error

_ATTEMPTS = 3


class SampletMatrix(Destroyable):
    """The matrix K = [φ(|x_i - y_j|)], held as the sparse part of T_x K T_yᵀ.

    T_x and T_y are the samplet transforms of the two point sets. Time and memory are O(N log N).
    All calls are collective; `destroy`, or the end of a `with` block, frees the memory.

    Args:
        points: this rank's (n, d) points x_i, or their `SampletBasis`.
        other_points: the same for the y_j. By default they are the x_i, and K is symmetric.
        compression: the error to allow, relative to K in the Frobenius norm. The settings are
            tightened until `error` meets it. Or else the settings themselves.
        comm: the ranks that hold the matrix; by default those of a given basis, or else all.

    Attributes:
        row_basis, column_basis: the samplets of the x_i and the y_j.
        compression: the settings that were used.
        entries: how many numbers all ranks store. A symmetric matrix stores each pair once.
    """

    @collective_call
    def __init__(
        self,
        kernel: Kernel,
        points: ArrayLike | SampletBasis,
        other_points: ArrayLike | SampletBasis | None = None,
        *,
        compression: float | Compression = 1e-6,
        comm: Comm | None = None,
    ) -> None:
        bases = [given for given in (points, other_points) if isinstance(given, SampletBasis)]
        self.comm = comm = checked_comm(bases[0].comm if bases and comm is None else comm)
        with collectively(comm):
            self.kernel, compression = checked_kernel(kernel), checked_compression(compression)
            if any(basis.comm != comm for basis in bases):
                raise ValueError("the bases and the matrix must have one communicator")
        kinds = [isinstance(given, SampletBasis) for given in (points, other_points)]
        require_same(comm, (kernel, compression, kinds, other_points is None))
        start_petsc(comm)
        if isinstance(compression, Compression):
            self._assemble(points, other_points, compression)
            return
        aim, moments = compression, bases[0].moments if bases else None
        for attempt in range(_ATTEMPTS):
            if attempt:
                aim *= compression / self.error / 3
                self.destroy()
                del self._error
            self._assemble(points, other_points, compression_for(aim, moments))
            if self.error <= compression:
                return
        message = f"the compression's error is about {self.error:.2g}, not {compression:.2g}"
        warnings.warn(message, FitWarning, stacklevel=2)

    @property
    def shape(self) -> tuple[int, int]:
        return self.row_basis.size, self.column_basis.size

    @property
    @local_call
    def error(self) -> float:
        """‖K - compressed K‖ / ‖K‖ in the Frobenius norm, estimated from exact rows of K."""
        return self._error

    @cached_property
    def _error(self) -> float:
        rows, columns, halves = self.row_basis, self.column_basis, self._halves
        profile = self.kernel._profile(rows._tree.local.dim)

        def product(x: Floats) -> Floats:
            return rows._synthesise(halves.product(columns._analyse(x)))

        with one_blas_thread():
            error = estimate_error(rows._tree, columns._tree, profile, product)
        return error / halves.norm if halves.norm else 0.0

    @collective_call
    def __matmul__(self, x: ArrayLike) -> Floats:
        """K x, where x has a row for each of this rank's y_j, and the result for each x_i."""
        rows, columns = self.row_basis, self.column_basis
        vectors, shape = checked_rows(self.comm, x, len(columns._sorting), "values")
        with one_blas_thread():
            product = rows._inverse(self._halves.product(columns._forward(vectors)))
        return product.reshape(len(product), *shape)

    @collective_call
    def to_petsc(self, assembled: bool = False) -> Any:
        """A new `PETSc.Mat` in samplet coordinates, for the caller to destroy.

        By default it shares this matrix's memory, and offers products and its diagonal. If
        `assembled`, it is an AIJ copy with both triangles, as factorisations need.
        """
        return self._halves.assembled() if assembled else self._halves.shell()

    @destructor
    def destroy(self) -> None:
        self._halves.destroy()

    def _assemble(self, points: Any, other_points: Any, settings: Compression) -> None:
        from .halves import Halves  # starts PETSc

        rows = self._basis_of(points, settings)
        columns = rows if other_points is None else self._basis_of(other_points, settings)
        if (dims := (rows._tree.local.dim, columns._tree.local.dim))[0] != dims[1]:
            raise ValueError("the two point sets have {} and {} coordinates".format(*dims))
        with one_blas_thread():
            self._halves = Halves(self.kernel, rows, columns, settings)
        self.row_basis, self.column_basis, self.compression = rows, columns, settings
        self.entries = self._halves.entries

    def _basis_of(self, points: Any, settings: Compression) -> SampletBasis:
        if not isinstance(points, SampletBasis):
            return SampletBasis(points, settings.moments, self.comm)
        if points.moments != settings.moments:
            raise ValueError(f"a basis has {points.moments} moments, not {settings.moments}")
        return points
