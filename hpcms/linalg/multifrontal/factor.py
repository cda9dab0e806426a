"""The numeric phase: multifrontal Cholesky, triangular solves and selected inversion.

See Liu, "The multifrontal method for sparse matrix solution: theory and practice", 1992, and Lin,
Yang, Meza, Lu, Ying and E, "SelInv: an algorithm for selected inversion of a sparse symmetric
matrix", 2011.
"""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_matrix

from ..._native.fronts import assemble_rows
from ...arrays import Floats, Indices, ranges
from ...errors import ConvergenceError
from ...parallel import column_norms, first_row, reduce_max, reduce_sum, require_memory
from .dissection import ChildLink, ClusteredMatrix, Front, dissect
from .panels import FrontalMatrix, Submatrix

# A smaller factor takes a second or two, so single precision would not repay the risk of a repeat.
_LEAST_SINGLE_ENTRIES = 2**24
# Selected inversion holds the inverses on a front, on its two children and on pending siblings.
_INVERSES_AT_ONCE = 4


class SparseCholesky:
    """The multifrontal Cholesky factorisation H + Hᵀ + shift I = Rᵀ R. All calls are collective.

    The constructor raises `ConvergenceError` if the matrix is not positive definite, and
    `ValueError` with the `advice` if the factor would not fit in memory. Vectors have one row for
    each of this rank's rows of H. `destroy` must be called to free the fronts' communicators.

    A caller that refines its solutions may allow a large factor to be in single precision, at half
    the time and memory. Cholesky's rounding errors depend only on the condition of the matrix with
    a unit diagonal, which in samplet coordinates is mostly small. If a pivot shows that it is not,
    the factorisation starts again in double precision.

    Attributes
    ----------
    entries : int
        The number of entries of R on and above the diagonal, on all ranks.
    dtype : numpy.dtype
        Their type.
    """

    def __init__(
        self, matrix: ClusteredMatrix, shift: float, advice: str, may_be_single: bool = False
    ) -> None:
        self._comm = comm = matrix.tree.comm
        self._first = first_row(comm, matrix.half.shape[0])
        self._root = dissect(matrix)
        self._factors: dict[Front, FrontalMatrix] = {}
        layouts = [front.layout for front in self._root.postorder() if front.comm.rank == 0]
        trapezoids = (f.pivots * (2 * f.size - f.pivots + 1) // 2 for f in layouts)
        self.entries = reduce_sum(comm, sum(trapezoids))
        is_single = may_be_single and self.entries >= _LEAST_SINGLE_ENTRIES
        try:
            for precision in ("float32", "float64") if is_single else ("float64",):
                self.dtype = np.dtype(precision)
                self._factors.clear()
                self._require_room(matrix, advice)
                if self._factor(self._root, matrix.half, shift):
                    return
            raise ConvergenceError("the matrix is not positive definite")
        except (ValueError, ConvergenceError):
            self.destroy()
            raise

    def solve(self, rhs: Floats) -> Floats:
        """Solve Rᵀ R x = rhs for columns of shape (n, m)."""
        scales = np.ones(1)
        if self.dtype == np.float32:  # whose range is narrow
            scales = np.maximum(column_norms(self._comm, rhs), np.finfo(float).tiny)
        intermediate: dict[Front, Floats] = {}
        self._forward(self._root, rhs / scales, intermediate)
        solution = np.empty_like(rhs)
        self._backward(self._root, rhs[:0].astype(self.dtype), intermediate, solution)
        return solution * scales

    def quadratic_forms(self, vectors: Floats) -> Floats:
        """Return vᵀ (Rᵀ R)⁻¹ v for each column v. This needs only the forward substitution."""
        intermediate: dict[Front, Floats] = {}
        self._forward(self._root, vectors, intermediate)
        return reduce_sum(self._comm, sum(np.square(y).sum(axis=0) for y in intermediate.values()))

    def selected_inverse(self, matrix: ClusteredMatrix) -> tuple[csr_matrix, Floats]:
        """Return the inverse Z on the local pattern of H, and v Z vᵀ for each probe v.

        The matrix is the one that was factored, in double precision.
        """
        half, probes = matrix.half, matrix.probes
        assert probes is not None
        selected, forms = half.copy(), np.empty(probes.shape[0])
        root = self._root
        for front, inverse in self._inverses(root, FrontalMatrix(root.comm, root.layout)):
            entries, rows, columns = self._entries_in(front, half)
            selected.data[entries] = inverse.entries[inverse.positions(rows, columns)]
            own = probes[front.points]
            used, renamed = np.unique(own.indices, return_inverse=True)
            places = front.indices_of(used)
            block = inverse.entries[inverse.positions(places[:, None], places)]
            own = csr_matrix((own.data, renamed, own.indptr), (own.shape[0], len(used))).toarray()
            forms[front.points] = np.einsum("ij,ij->i", own @ block, own)
        selected.sort_indices()
        return selected, forms

    def destroy(self) -> None:
        self._factors.clear()
        for front in self._root.postorder():
            if front.comm and front.comm.size > 1:
                front.comm.Free()

    def _require_room(self, matrix: ClusteredMatrix, advice: str) -> None:
        held = peak = largest = 0
        for front in self._root.postorder():
            whole = front.layout.entries(front.comm.rank)[1]
            held += whole
            peak, largest = max(peak, held), max(largest, whole)
            for child in front.children:
                kept, whole = child.layout.entries(child.comm.rank)
                held -= whole - kept
        if matrix.probes is not None:
            peak = max(peak, held + _INVERSES_AT_ONCE * largest)
        half_bytes = matrix.half.data.nbytes + matrix.half.indices.nbytes
        what = f"the Cholesky factor on {matrix.tree.size:,} points"
        require_memory(self._comm, self.dtype.itemsize * peak + half_bytes, what, advice)

    def _entries_in(self, front: Front, half: csr_matrix) -> tuple[Indices, Indices, Indices]:
        """Return the entries of H assembled in a front: their CSR offsets, rows and columns."""
        rows, begins, ends = front.pieces.T
        entries = ranges(begins, ends - begins)
        places = front.indices_of(self._first + rows).repeat(ends - begins)
        return entries, places, front.indices_of(half.indices[entries])

    def _row_indices(self, front: Front) -> Indices:
        """Return where the frontal matrix has the rows whose right-hand sides enter there."""
        return front.indices_of(self._first + front.rows)

    def _factor(self, front: Front, half: csr_matrix, shift: float) -> bool:
        """Factor a subtree, and return on all its ranks whether every pivot was sound."""
        is_sound = all(self._factor(child, half, shift) for child in front.children)
        if reduce_max(front.comm, not is_sound):
            return False
        frontal = self._factors[front] = FrontalMatrix(front.comm, front.layout, self.dtype)
        order, (rows, begins, ends) = np.argsort(front.unknowns), front.pieces.T
        assemble_rows(
            frontal.entries, frontal.offsets, front.unknowns[order], order,
            half.indices, half.data, front.indices_of(self._first + rows), begins, ends,
        )  # fmt: skip
        diagonal = self._row_indices(front)
        frontal.entries[frontal.positions(diagonal, diagonal)] += shift
        for link in front.links:
            child = self._factors[link.front] if link.front else None
            _in_parent(link, frontal).add(_in_child(link, child), front.comm, self.dtype)
            if child:
                child.free_schur_complement()
        return frontal.factor()

    def _forward(self, front: Front, rhs: Floats, intermediate: dict[Front, Floats]) -> Floats:
        """Substitute forward through a subtree, and return this rank's update for the parent.

        The pivots' rows of R⁻ᵀ rhs are stored in `intermediate`, front by front.
        """
        x = np.zeros((front.layout.size, rhs.shape[1]), self.dtype)
        x[self._row_indices(front)] = rhs[front.rows]
        for link in front.links:
            if link.front:
                x[link.places] += self._forward(link.front, rhs, intermediate)
        self._factors[front].substitute_forward(x)
        intermediate[front] = x[: front.layout.pivots].copy()
        return x[front.layout.pivots :]

    def _backward(
        self, front: Front, known: Floats, intermediate: dict[Front, Floats], solution: Floats
    ) -> None:
        """Substitute backward through a subtree, given the solution at the front's non-pivots."""
        x = np.concatenate([intermediate.pop(front), known])
        self._factors[front].substitute_backward(x)
        solution[front.rows] = x[self._row_indices(front)]
        for link in front.links:
            if link.front:
                self._backward(link.front, x[link.places], intermediate, solution)

    def _inverses(
        self, front: Front, inverse: FrontalMatrix
    ) -> Iterator[tuple[Front, FrontalMatrix]]:
        """Yield each of this rank's fronts in a subtree, with the inverse on its unknowns.

        On entry, `inverse` must hold the block of the front's non-pivots.
        """
        inverse.complete_inverse(self._factors[front])
        yield front, inverse
        below = []
        for link in front.links:
            child = FrontalMatrix(link.front.comm, link.layout) if link.front else None
            _in_child(link, child).add(_in_parent(link, inverse), front.comm)
            if link.front and child:
                below.append(self._inverses(link.front, child))
        del inverse
        for inverses in below:
            yield from inverses


def _in_parent(link: ChildLink, frontal: FrontalMatrix) -> Submatrix:
    """Return the part of the parent's matrix onto which the child's Schur complement maps."""
    return Submatrix(frontal, link.places, frontal.layout.owners[link.places])


def _in_child(link: ChildLink, frontal: FrontalMatrix | None) -> Submatrix:
    """Return the trailing block of the child's matrix, which has the rows after its pivots."""
    places = np.arange(link.layout.pivots, link.layout.size)
    return Submatrix(frontal, places, link.first_rank + link.layout.owners[places])
