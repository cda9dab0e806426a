"""Kernel matrices, compressed in samplet coordinates."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

from numpy.typing import ArrayLike

from ..arrays import Floats
from ..errors import ConvergenceError, FitWarning, warn
from ..inputs import checked_comm, checked_kernel, checked_rows, require_same
from ..kernels import Kernel
from ..linalg.lifetime import Destroyable, destructor
from ..linalg.refinement import tighten_until_success
from ..linalg.startup import start_petsc
from ..parallel import Comm, collective_call, collectively, local_call, one_blas_thread
from .basis import SampletBasis
from .compression import Compression, checked_compression, compression_for
from .sampling import estimate_error

_ATTEMPTS = 3  # the error follows the settings closely, so a second attempt nearly always meets it
_SAFETY = 3  # a further attempt aims this far below, since the error is only estimated


class SampletMatrix(Destroyable):
    """A kernel matrix K = [φ(|x_i - y_j|)], held as the sparse part of T_x K T_yᵀ.

    T_x and T_y are the samplet transforms of the two point sets. Time and memory are O(N log N).
    `matrix @ v` takes a row of v for each of this rank's y_j, and gives a row for each of its x_i.
    The constructor and the methods are collective. `destroy`, or the end of a `with` block, frees
    the memory.

    Parameters
    ----------
    kernel : Wendland, Matern or Gaussian
        The radial basis function φ.
    points : (n, d) array_like or SampletBasis
        This rank's share of the x_i, or their samplet basis.
    other_points : (k, d) array_like or SampletBasis, optional
        The same for the y_j. By default they are the x_i, and K is symmetric.
    compression : float or Compression, default 1e-6
        The error to allow, relative to K in the Frobenius norm. The settings are tightened until
        `error` meets it. A `Compression` is used as it is.
    comm : mpi4py.MPI.Intracomm, optional
        The ranks that hold the matrix; by default those of a given basis, or else all.

    Attributes
    ----------
    row_basis, column_basis : SampletBasis
        The samplets of the x_i and of the y_j.
    compression : Compression
        The settings that were used.
    entries : int
        The number of entries that all ranks store. A symmetric matrix stores each pair once.

    Raises
    ------
    ValueError
        If an argument is invalid or differs between ranks, or the matrix does not fit in memory.

    Warns
    -----
    FitWarning
        If three attempts do not reach the accuracy.

    References
    ----------
    Avesani, Kempf, Multerer and Wendland, "Multiscale scattered data analysis in samplet
    coordinates", section 5.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy.spatial.distance import cdist
    >>> import hpcms
    >>> kernel, points = hpcms.Matern(0.5, 0.2), hpcms.halton(500)
    >>> with hpcms.samplets.SampletMatrix(kernel, points) as matrix:
    ...     row_sums = matrix @ np.ones(500)
    >>> np.allclose(row_sums, kernel(cdist(points, points)).sum(axis=1), rtol=1e-4)
    True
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
        try:
            self._assemble_within(points, other_points, compression, bases)
        except ConvergenceError as error:
            warn(str(error), FitWarning)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and of columns, over all ranks."""
        return self.row_basis.size, self.column_basis.size

    @property
    @local_call
    def error(self) -> float:
        """The relative error in the Frobenius norm, estimated from exact rows of K. Collective."""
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
        """Return K x at this rank's x_i, given a row of x for each of its y_j. Collective."""
        rows, columns = self.row_basis, self.column_basis
        vectors, shape = checked_rows(self.comm, x, len(columns._sorting), "values")
        with one_blas_thread():
            product = rows._inverse(self._halves.product(columns._forward(vectors)))
        return product.reshape(len(product), *shape)

    @collective_call
    def to_petsc(self, assembled: bool = False) -> Any:
        """Return the matrix T_x K T_yᵀ, in samplet coordinates, for use with PETSc. Collective.

        Parameters
        ----------
        assembled : bool, default False
            Whether to make an AIJ copy with both triangles, as factorisations need. Otherwise the
            result shares this matrix's memory, and offers only products and its diagonal.

        Returns
        -------
        petsc4py.PETSc.Mat
            A new matrix, which the caller destroys.
        """
        return self._halves.assembled() if assembled else self._halves.shell()

    @destructor
    def destroy(self) -> None:
        """Free the matrix's memory. Collective."""
        self._halves.destroy()

    def _assemble_within(
        self, points: Any, other_points: Any, accuracy: float, bases: list[SampletBasis]
    ) -> None:
        """Assemble to the accuracy, or else keep the last attempt and raise `ConvergenceError`."""

        def aims() -> Iterator[float]:
            yield (aim := accuracy)
            for _ in range(_ATTEMPTS - 1):
                aim *= accuracy / self.error / _SAFETY
                self.destroy()
                del self._error
                yield aim

        def attempt(aim: float) -> None:
            settings = compression_for(aim, bases[0].moments if bases else None)
            self._assemble(points, other_points, settings)
            if not self.error <= accuracy:
                raise ConvergenceError(
                    f"the compression's error is about {self.error:.2g}, not {accuracy:.2g}"
                )

        tighten_until_success(attempt, aims())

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
