"""A preconditioner for kernel matrices with a large nugget. All calls are collective.

With much noise, a site's neighbours tell little of it, and a local basis of A + D fails. This one
applies the Vecchia approximation to the noise-free field instead, at a subset of latent sites. With
Q its sparse precision there, and P the local kriging of all sites from those,

    A + D ≈ P Q⁻¹ Pᵀ + W⁻¹,

where the diagonal W⁻¹ is D plus the variance that P leaves. Woodbury's identity inverts that by
H = Q + Pᵀ W P. If the latent sites are those that the data resolve, H is well conditioned. See
Katzfuss and Guinness, "A general framework for Vecchia approximations of Gaussian processes".
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field

import numpy as np
from scipy.sparse import csr_matrix

from ..arrays import Floats, Indices, offsets_of
from ..geometry import ClusterTree
from ..geometry.footprints import coarse_to_fine, nearest_earlier, nearest_to
from ..kernels import Kernel
from ..parallel import bounds_of, reduce_min, reduce_sum
from .krylov import PRIVATE_PREFIX
from .local import LocalFunctions, PreconditionerReport, usual_neighbours
from .petsc import PETSc, aij_from, destroying, map_columns
from .preconditioner import ROUGHEST, ApproximateInverse, coefficient_matrix

# So small that the outer CG sees a linear preconditioner. The loads of precise sites swamp the
# others', so it shrinks with the spread of the nuggets, down to the level of rounding.
_INNER_TOLERANCE, _LEAST_TOLERANCE = 1e-6, 1e-13
_MOST_INNER_STEPS = 1000


@dataclass(frozen=True, eq=False)
class LatentInverse(ApproximateInverse):
    """The approximate inverse, whose `transposed` is Q's Cholesky factor.

    Attributes
    ----------
    rows, others : arrays of int
        This rank's latent sites, and the rest.
    kriging : PETSc.Mat
        The rows of P at the other sites, times the roots of their precisions W.
    """

    rows: Indices = field(kw_only=True)
    others: Indices = field(kw_only=True)
    kriging: PETSc.Mat = field(kw_only=True)
    precisions: Floats = field(kw_only=True)
    inner: PETSc.KSP = field(kw_only=True)

    def product(self, x: Floats) -> Floats:
        roots = np.sqrt(self.precisions[self.others, None])
        scaled = roots * x[self.others]
        loads = self.precisions[self.rows, None] * x[self.rows] + self._restricted(scaled)
        latent = map_columns(self.inner.solve, self.transposed, loads)
        scaled -= map_columns(self.kriging.mult, self.kriging, latent)
        result = np.empty_like(x)
        result[self.others] = roots * scaled
        # In this form, A does not magnify what the inner solve has left of its residual.
        result[self.rows] = super().product(latent) - self._restricted(scaled)
        return result

    def tolerable_error(self) -> float:
        comm = self.transposed.comm.tompi4py()
        least = reduce_min(comm, (1 / self.precisions).min(initial=np.inf))
        # The errors of nearby sites add up, and must stay below the nugget of their mean.
        return float(min(ROUGHEST * least, 1 / reduce_sum(comm, self.precisions.sum())))

    def _restricted(self, columns: Floats) -> Floats:
        return map_columns(self.kriging.multTranspose, self.kriging, columns, is_transposed=True)


@contextmanager
def latent_inverse(
    sites: ClusterTree, rows: Indices, kernel: Kernel, ridge: float | Floats
) -> Iterator[tuple[LatentInverse, PreconditionerReport]]:
    """Yield the preconditioner with these rows as its latent sites, and its report."""
    comm, latent, ridges = sites.comm, sites.subset(rows), np.full(len(sites.local), ridge)
    others = np.delete(np.arange(len(ridges)), rows)
    count = usual_neighbours(sites.local.dim)
    earlier = nearest_earlier(latent, count, coarse_to_fine(latent))
    basis = LocalFunctions.solve(earlier, kernel, "newton", 0.0)
    kriging_rows, variances = _local_kriging(latent, sites.points[others], kernel, 2 * count // 3)
    ridges[others] += variances
    kriging_rows.data /= np.sqrt(ridges[others]).repeat(np.diff(kriging_rows.indptr))
    entries, singular = reduce_sum(
        comm, [kriging_rows.nnz + len(basis.values), np.count_nonzero(basis.jitters)]
    ).tolist()
    report: PreconditionerReport = {
        "kind": "latent",
        "entries_per_column": entries / sites.size,
        "regularised": singular,
    }
    with ExitStack() as stack:
        factor = stack.enter_context(destroying(coefficient_matrix(basis)))
        kriging = stack.enter_context(destroying(aij_from(comm, kriging_rows, len(rows))))
        del basis, earlier, kriging_rows
        posterior = stack.enter_context(destroying(_posterior(factor, kriging, 1 / ridges[rows])))
        inner = stack.enter_context(destroying(PETSc.KSP().create(comm)))
        inner.setOptionsPrefix(PRIVATE_PREFIX)
        inner.setOperators(posterior)
        inner.setType("cg")
        inner.pc.setType("jacobi")
        inner.setNormType(PETSc.KSP.NormType.NATURAL)
        least, greatest = bounds_of(comm, np.full((len(ridges), 1), np.c_[ridge]))[:, 0]
        tolerance = max(_INNER_TOLERANCE * least / greatest, _LEAST_TOLERANCE)
        inner.setTolerances(rtol=tolerance, max_it=_MOST_INNER_STEPS)
        parts = {"rows": rows, "others": others, "kriging": kriging, "precisions": 1 / ridges}
        yield LatentInverse(factor, True, inner=inner, **parts), report


def _local_kriging(
    latent: ClusterTree, targets: Floats, kernel: Kernel, count: int
) -> tuple[csr_matrix, Floats]:
    """Return the targets' weights on their nearest latent sites, and their kriging variances."""
    footprints = nearest_to(latent, targets, count)
    # A nugget of 1 at the target keeps each system regular, and is taken off again.
    basis = LocalFunctions.solve(footprints, kernel, "newton", 0.0, own_ridge=1.0)
    width = min(count, latent.size)
    weights = basis.values.reshape(len(targets), width + 1)[:, :-1] / -basis.diagonal[:, None]
    entries = weights.ravel(), footprints.of_members(latent.numbers)
    matrix = csr_matrix((*entries, offsets_of([width] * len(targets))), (len(targets), latent.size))
    return matrix, np.maximum(basis.diagonal**-2 - 1, 0)


def _posterior(factor: PETSc.Mat, kriging: PETSc.Mat, precisions: Floats) -> PETSc.Mat:
    """Return H, the precision of the latent field given all the data."""
    posterior = factor.transposeMatMult(factor)
    with destroying(kriging.transposeMatMult(kriging)) as of_others:
        posterior.axpy(1.0, of_others, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    with destroying(posterior.createVecLeft()) as diagonal:
        diagonal.array[:] = precisions
        posterior.setDiagonal(diagonal, PETSc.InsertMode.ADD_VALUES)
    return posterior
