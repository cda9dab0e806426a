"""The public interface to the localized bases of `linalg.local`, for points in any order."""

from math import inf
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Floats
from ..errors import DataWarning, warn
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
from ..linalg.local import (
    FACTORIZED_KINDS,
    PRECONDITIONER_KINDS,
    LocalFunctions,
    Localization,
    checked_localization,
)
from ..linalg.startup import start_petsc
from ..parallel import Comm, collective_call, collectively, local_call, one_blas_thread
from .inverse import kernel_inverse

_UNIT_VECTORS = 256  # right-hand sides per solve; more make fewer passes, but take more memory


class LocalBasis(Destroyable):
    """A localized Lagrange or Newton basis, which is a sparse approximate inverse of A + λI.

    A = [φ(|x_i - x_j|)] is the matrix of the radial basis function (RBF) φ. Each point x_i has a
    footprint X_i of nearby points, and the basis function

        χ_i(x) = Σ_{x_j ∈ X_i} C_ji φ(|x - x_j|).

    For the kinds "lagrange" and "cutoff", the sparse matrix C approximates (A + λI)⁻¹. For "newton"
    and "root", C Cᵀ does, which is a symmetric preconditioner for CG. The Newton basis is a
    factorized sparse approximate inverse (FSAI), and the inverse Cholesky factor of the Vecchia
    approximation.

    ``basis @ values`` applies the approximate inverse to an array of shape (n, ...). The
    constructor and all methods but `precondition` are collective. `destroy`, or the end of a
    ``with`` block, frees the memory.

    Parameters
    ----------
    kernel : Wendland, Matern or Gaussian
        The RBF φ.
    points : array_like of shape (n, d)
        This rank's points. A rank may have none.
    localization : {"newton", "root", "lagrange", "cutoff"} or Localization, default "newton"
        The kind of basis. A `Localization` also sets the footprints.
    smoothing : float, default 0.0
        The nugget (ridge parameter) λ ≥ 0.
    comm : mpi4py.MPI.Comm, optional
        The ranks that hold the basis. The default is `MPI.COMM_WORLD`.

    Attributes
    ----------
    entries : int
        The number of entries of C on all ranks.
    regularised : int
        The number of footprints whose matrix was singular to rounding, and got a larger nugget.
    localization : Localization
        The kind of basis and its footprints.
    comm : mpi4py.MPI.Comm
        The ranks that hold the basis.

    Raises
    ------
    ValueError
        If an argument is invalid, if the ranks disagree on one, or if the basis would not fit in
        memory.
    ConvergenceError
        If the kind is "cutoff" and A + λI is not positive definite to rounding.

    Warns
    -----
    DataWarning
        If `regularised` is not zero.

    References
    ----------
    H. Harbrecht, R. Kempf and M. Multerer, "On quasi-localized dual pairs in reproducing
    kernel Hilbert spaces", 2024, sections 4.1 and 4.2.

    Examples
    --------
    With at most 31 entries per point, the default basis brings all eigenvalues close to 1.

    >>> import numpy as np
    >>> from scipy.spatial.distance import cdist
    >>> from hpcms import Matern
    >>> from hpcms.bases import LocalBasis
    >>> points = np.random.default_rng(0).random((400, 2))
    >>> kernel = Matern(0.5, length_scale=0.3)
    >>> matrix = kernel(cdist(points, points))
    >>> print(f"{np.linalg.cond(matrix):.1e}")
    1.5e+04
    >>> with LocalBasis(kernel, points) as basis:
    ...     eigenvalues = np.linalg.eigvals(basis @ matrix).real
    >>> print(f"{eigenvalues.min():.2f} {eigenvalues.max():.2f}")
    0.95 1.05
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
            given = checked_localization(
                "localization", localization, (*PRECONDITIONER_KINDS, "cutoff")
            )
            smoothing = require_between("smoothing", smoothing, 0, inf, closed=True)
        local = given if isinstance(given, Localization) else Localization(given)
        self.localization = local
        require_same(comm, (kernel, local, smoothing))
        points = checked_points(comm, points)
        start_petsc(comm)
        from ..linalg.preconditioner import ApproximateInverse, coefficient_matrix

        tree, sorting = ClusterTree.sort(comm, points)
        with one_blas_thread():
            footprints = local._footprints(tree)
            if local.kind == "cutoff":
                functions = _cut_off_lagrange(footprints, kernel, smoothing)
            else:
                functions = LocalFunctions.solve(footprints, kernel, local.kind, smoothing)
        report = functions.described()
        self.entries = round(report["entries_per_column"] * tree.size)
        self.regularised = report["regularised"]
        if self.regularised:
            message = f"{self.regularised:,} footprints are singular to rounding"
            warn(f"{message}, and got a larger nugget λ", DataWarning)
        self._count = len(points)
        self._inverse: ApproximateInverse | None = ApproximateInverse(
            coefficient_matrix(functions, sorting), local.kind in FACTORIZED_KINDS
        )

    @collective_call
    def __matmul__(self, values: ArrayLike) -> Floats:
        """Apply the approximate inverse, C or C Cᵀ, to values of shape (n, ...). Collective."""
        columns, shape = checked_rows(self.comm, values, self._count, "values")
        return self._live_inverse.product(columns).reshape(self._count, *shape)

    @collective_call
    def to_petsc(self) -> Any:
        """Return the coefficient matrix C as a new PETSc matrix. Collective.

        Returns
        -------
        petsc4py.PETSc.Mat
            An AIJ matrix of shape (N, N), which the caller destroys. Column i holds the
            coefficients of basis function i. The points are numbered rank by rank, in the order in
            which they were given.

        Raises
        ------
        ValueError
            If the basis has been destroyed.
        """
        from ..linalg.petsc import PETSc

        return self._live_inverse.transposed.transpose(PETSc.Mat())

    @local_call
    def precondition(self, ksp: Any) -> None:
        """Install the approximate inverse as the preconditioner of a PETSc solver.

        The call is local, but every rank of the solver must make it. The kinds "lagrange" and
        "cutoff" are not symmetric: use them with GMRES and right preconditioning. The basis must
        not be destroyed before the last solve.

        Parameters
        ----------
        ksp : petsc4py.PETSc.KSP
            The solver, whose PC gets the type "python". Each rank's rows of its operator must
            belong to the rank's points, in the order in which they were given.

        Raises
        ------
        ValueError
            If the basis has been destroyed.
        """
        self._live_inverse.install(ksp.getPC())

    @destructor
    def destroy(self) -> None:
        """Free the coefficient matrix. A second call does nothing. Collective."""
        if self._inverse:
            self._inverse.transposed.destroy()
        self._inverse = None

    @property
    def _live_inverse(self) -> Any:
        if not self._inverse:
            raise ValueError("the basis has been destroyed")
        return self._inverse


def _cut_off_lagrange(footprints: Footprints, kernel: Kernel, smoothing: float) -> LocalFunctions:
    """Return the cut-off Lagrange basis: the entries of (A + λI)⁻¹ on the footprints. Collective.

    The inverse is computed in batches of columns. It is symmetric, so each rank finds the
    coefficients of its own functions in its own rows.
    """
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
