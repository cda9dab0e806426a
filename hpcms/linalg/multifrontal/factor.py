"""The factorisation, its solves, and its selected inverse."""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import csr_matrix

from ...arrays import Floats, Indices, ranges
from ...errors import ConvergenceError
from ...parallel import first_row, reduce_max, reduce_sum, require_memory
from .dissection import Front, Part, Sparsity, dissect
from .panels import Panels, Submatrix

# At the peak, the largest front is there beside its children and a packed copy of one.
_FRONTS_AT_ONCE = 4


class SparseCholesky:
    """H + Hᵀ + shift I = Rᵀ R, by the multifrontal method. All calls are collective.

    Vectors have a row for each of this rank's rows of H. `destroy` frees the communicators.

    Attributes:
        entries: how many R has on and above its diagonal, on all ranks.
    """

    def __init__(self, matrix: Sparsity, shift: float) -> None:
        self.matrix, self._shift = matrix, shift
        self._comm = comm = matrix.tree.comm
        self._first = first_row(comm, matrix.half.shape[0])
        self._root = dissect(matrix)
        self._factors: dict[Front, Panels] = {}
        led = [front.layout for front in self._root.all() if front.comm.rank == 0]
        self.entries = reduce_sum(
            comm, sum(f.pivots * (2 * f.size - f.pivots + 1) // 2 for f in led)
        )
        try:
            self._require_room()
            if not self._factor(self._root):
                raise ConvergenceError("the matrix is not positive definite")
            self._factors[self._root].keep_pivots()
        except (ValueError, ConvergenceError):
            self.destroy()
            raise

    def solve(self, rhs: Floats) -> Floats:
        halfway: dict[Front, Floats] = {}
        self._forward(self._root, rhs, halfway)
        solution = np.empty_like(rhs)
        self._backward(self._root, rhs[:0], halfway, solution)
        return solution

    def quadratic_forms(self, vectors: Floats) -> Floats:
        """vᵀ (Rᵀ R)⁻¹ v for each column, at half the cost of a solve."""
        halfway: dict[Front, Floats] = {}
        self._forward(self._root, vectors, halfway)
        return reduce_sum(self._comm, sum(np.square(y).sum(axis=0) for y in halfway.values()))

    def selected_inverse(self) -> tuple[csr_matrix, Floats]:
        """The inverse's entries where H has its own, and its quadratic form for each probe."""
        half, probes = self.matrix.half, self.matrix.probes
        selected, forms = half.copy(), np.empty(probes.shape[0])
        for front, inverse in self._inverses(
            self._root, Panels(self._root.comm, self._root.layout)
        ):
            entries, rows, columns = self._entries_in(front)
            selected.data[entries] = inverse.entries[inverse.positions(rows, columns)]
            own = probes[front.points]
            used, renamed = np.unique(own.indices, return_inverse=True)
            places = front.find(used)
            block = inverse.entries[inverse.positions(places[:, None], places)]
            own = csr_matrix((own.data, renamed, own.indptr), (own.shape[0], len(used))).toarray()
            forms[front.points] = np.einsum("ij,ij->i", own @ block, own)
        return selected, forms

    def destroy(self) -> None:
        self._factors.clear()
        for front in self._root.all():
            if front.comm and front.comm.size > 1:
                front.comm.Free()

    def _require_room(self) -> None:
        kept, whole = np.transpose([f.layout.entries(f.comm.rank) for f in self._root.all()])
        what = f"the Cholesky factor on {self.matrix.tree.size:,} points"
        needed = 8 * (kept.sum() + _FRONTS_AT_ONCE * whole.max())
        require_memory(
            self._comm, needed, what, "use more nodes, or nearest neighbours in its place"
        )

    def _entries_in(self, front: Front) -> tuple[Indices, Indices, Indices]:
        """Those of H that enter a front: where H has them, and their rows and columns there."""
        half = self.matrix.half
        starts = half.indptr[front.rows]
        lengths = half.indptr[front.rows + 1] - starts
        entries = ranges(starts, lengths)
        return entries, self._own_places(front).repeat(lengths), front.find(half.indices[entries])

    def _own_places(self, front: Front) -> Indices:
        return front.find(self._first + front.rows)

    def _factor(self, front: Front) -> bool:
        """Tells the front's ranks whether all pivots from there down were positive."""
        if reduce_max(front.comm, not all(map(self._factor, front.children))):
            return False
        panels = self._factors[front] = Panels(front.comm, front.layout)
        entries, rows, columns = self._entries_in(front)
        for side in (rows <= columns, rows >= columns):
            places = panels.positions(rows[side], columns[side])
            panels.entries[places] += self.matrix.half.data[entries[side]]
        diagonal = self._own_places(front)
        panels.entries[panels.positions(diagonal, diagonal)] += self._shift
        for part in front.parts:
            child = self._factors[part.front] if part.front else None
            _in_parent(part, panels).add(_in_child(part, child), front.comm)
            if child:
                child.keep_pivots()
        return panels.factor()

    def _forward(self, front: Front, rhs: Floats, halfway: dict[Front, Floats]) -> Floats:
        """Keeps the pivots' rows of R⁻ᵀ rhs, and returns this rank's updates of the others."""
        x = np.zeros((front.layout.size, rhs.shape[1]))
        x[self._own_places(front)] = rhs[front.rows]
        for part in front.parts:
            if part.front:
                x[part.places] += self._forward(part.front, rhs, halfway)
        self._factors[front].substitute_forward(x)
        halfway[front] = x[: front.layout.pivots].copy()
        return x[front.layout.pivots :]

    def _backward(
        self, front: Front, known: Floats, halfway: dict[Front, Floats], solution: Floats
    ) -> None:
        x = np.concatenate([halfway.pop(front), known])
        self._factors[front].substitute_backward(x)
        solution[front.rows] = x[self._own_places(front)]
        for part in front.parts:
            if part.front:
                self._backward(part.front, x[part.places], halfway, solution)

    def _inverses(self, front: Front, inverse: Panels) -> Iterator[tuple[Front, Panels]]:
        """The inverse on each of this rank's fronts, given it beyond the first one's pivots."""
        inverse.complete_inverse(self._factors[front])
        yield front, inverse
        below = []
        for part in front.parts:
            child = Panels(part.front.comm, part.layout) if part.front else None
            _in_child(part, child).add(_in_parent(part, inverse), front.comm)
            if part.front and child:
                below.append(self._inverses(part.front, child))
        del inverse
        for inverses in below:
            yield from inverses


def _in_parent(part: Part, panels: Panels) -> Submatrix:
    return Submatrix(panels, part.places, panels.layout.owners[part.places])


def _in_child(part: Part, panels: Panels | None) -> Submatrix:
    places = np.arange(part.layout.pivots, part.layout.size)
    return Submatrix(panels, places, part.first_rank + part.layout.owners[places])
