"""The stages of a black-box fast multipole method (FMM), for any smooth kernel.

The method is a variant of Fong and Darve, "The black-box fast multipole method". P2M forms the
multipole moments of a source cube. M2L translates them to the local expansion of a target cube of
the same level, if the two cubes are not adjacent but their parents are. L2P evaluates the local
expansion, and P2P sums directly where that is cheaper. There is no M2M or L2L: P2M and L2P run on
every level, which costs less than translations between levels would.

hpcms/linalg/translations.py builds the M2L matrices, and explains the transfer vectors.
"""

cimport cython
from libc.math cimport INFINITY

from common.dense cimport Matrix, Scratch, link_blas, multiply
from common.views cimport Profile, profile_view

include "geometry/lattice.pxi"
include "linalg/fmm_near_field.pxi"

cdef extern from "linalg/fmm_expansions.hpp" namespace "hpcms" nogil:
    cdef cppclass CubeBasis:
        int dim, degree
        Index size
        const Index* exponents
        double centre[3]
        double scale

    void apply_p2m(CubeBasis* basis, const double* points, Index count, const double* weights,
                   Index width, double* moments) except +
    void apply_l2p(CubeBasis* basis, const double* points, Index count, const double* coefficients,
                   Index width, bint gradient, double* out) except +

cdef enum:
    BATCH_ROWS = 96  # expansions per M2L product: more reuse the matrix, fewer stay in the cache
    # An M2L costs M2L_OVERHEAD kernel values, plus one per term and per ENTRIES_PER_VALUE entries.
    M2L_OVERHEAD = 30
    ENTRIES_PER_VALUE = 20

cdef struct SourceCube:
    Cube cube
    const double* moments  # NULL until P2M forms them from the cube's points

cdef struct M2LInteraction:
    int target, source, symmetry


cdef CubeBasis basis_view(object level) except *:
    cdef const Index[:, ::1] exponents = level.expansions.exponents
    cdef CubeBasis view
    view.dim, view.degree, view.size = exponents.shape[1], level.degree, level.size
    view.exponents, view.scale = &exponents[0, 0], 2 / level.expansions.side
    return view


cdef inline CubeBasis* centred(CubeBasis* basis, const Lattice* lattice, const Cube* cube) noexcept nogil:
    cdef int k
    for k in range(lattice.dim):
        basis.centre[k] = centre_of(lattice, cube, k)
    return basis


def form_multipoles(object lattice, object level, const Index[:, ::1] table,
                    const double[:, ::1] points, const double[:, ::1] weights, double[:, :, ::1] out):
    cdef Lattice view = lattice_view(lattice)
    cdef CubeBasis basis = basis_view(level)
    cdef const Cube* cube
    cdef Index i
    with nogil:
        for i in range(table.shape[0]):
            cube = <const Cube*>&table[i, 0]
            apply_p2m(centred(&basis, &view, cube), &points[cube.begin, 0], cube.end - cube.begin,
                      &weights[cube.begin, 0], weights.shape[1], &out[i, 0, 0])


@cython.final
cdef class DownwardPass:
    """A dual traversal of the source tree and the targets, level by level."""

    cdef Lattice lattice
    cdef const Cube* stored  # the rows of `CubeTree.table`
    cdef const Index* moment_starts
    cdef const double* moments
    cdef const double* target_points
    cdef NearField p2p
    cdef Matrix out

    # The cubes of the current level, and for each target cube its list of adjacent source cubes.
    cdef vector[Cube] targets
    cdef vector[SourceCube] sources
    cdef vector[Index] adjacent, adjacent_ends

    cdef CubeBasis basis
    cdef const Index[::1] transfer_of, symmetry_of
    cdef const Index[:, ::1] permutations
    cdef const double[:, ::1] signs
    cdef vector[double] costs
    cdef double split_cost, radius2
    cdef vector[vector[M2LInteraction]] m2l_lists
    cdef Scratch leaf_moments, locals, gathered, translated

    def __init__(self, terms, bint gradient, const double[:, ::1] target_points, double[:, ::1] out):
        link_blas()
        cubes = terms.tree.cubes
        cdef const Index[:, ::1] table = cubes.table
        cdef const Index[::1] starts = terms.moment_starts
        cdef const double[::1] moments = terms.moments
        cdef Index i
        self.lattice = lattice_view(cubes.lattice)
        self.stored, self.moment_starts, self.moments = <const Cube*>&table[0, 0], &starts[0], &moments[0]
        self.p2p = NearField(cubes.points, terms.weights, gradient)
        self.target_points, self.out = &target_points[0, 0], Matrix(&out[0, 0], out.shape[0], out.shape[1])
        self.targets.push_back(root_cube(target_points.shape[0]))
        for i in range(table.shape[0]):
            if self.stored[i].level == 0:
                self.adjacent.push_back(self.sources.size())
                self.sources.push_back(self.source_at(i))
        self.adjacent_ends.push_back(self.adjacent.size())

    def descend(self, level, profile, double radius):
        self.p2p.phi = profile_view(profile)
        symmetries, sizes = level.expansions.symmetries, level.sizes
        self.transfer_of, self.symmetry_of = symmetries.transfer_of, symmetries.symmetry_of
        self.permutations, self.signs = symmetries.permutations, symmetries.signs
        self.basis, self.radius2 = basis_view(level), (radius / level.expansions.side) ** 2
        costs = [size and M2L_OVERHEAD + size * (1 + size / ENTRIES_PER_VALUE) for size in sizes]
        self.costs = costs  # a split makes 4^d pairs of children, each at about the least cost
        self.split_cost = 4.0 ** self.lattice.dim * max(min(costs), M2L_OVERHEAD)
        self.m2l_lists.assign(len(costs), vector[M2LInteraction]())
        with nogil:
            self.build_lists()
            self.form_leaf_multipoles()
            self.locals.shape(self.targets.size() * self.p2p.width, self.basis.size).clear()
        cdef const double[:, ::1] matrix
        cdef Matrix whole
        for transfer in range(len(costs)):
            if not self.m2l_lists[transfer].empty():
                matrix = level.matrix(transfer)
                whole = Matrix(&matrix[0, 0], sizes[transfer], len(matrix))
                self.apply_m2l(self.m2l_lists[transfer], whole.columns(0, sizes[transfer]))
        with nogil:
            self.evaluate_locals()
        return not self.adjacent.empty()

    cdef inline SourceCube source_at(self, Index node) noexcept nogil:
        if self.stored[node].children:
            return SourceCube(self.stored[node], self.moments + self.moment_starts[node])
        return SourceCube(self.stored[node], NULL)

    cdef int split_sources(self, vector[Index]& ends) except -1 nogil:
        """Replace the sources by the children of those that are adjacent to a target.

        The children of source i then run from `ends[i]` to `ends[i + 1]`.
        """
        cdef vector[SourceCube] parents
        cdef vector[Cube] children
        cdef vector[char] is_adjacent = vector[char](self.sources.size())
        cdef Index i, node
        cdef Cube cube
        parents.swap(self.sources)
        for i in self.adjacent:
            is_adjacent[i] = True
        ends.assign(1, 0)
        for i in range(<Index>parents.size()):
            cube = parents[i].cube
            if is_adjacent[i] and not cube.children:
                children.clear()
                split_cube(&self.lattice, cube, 0, self.p2p.points, children)
                for cube in children:
                    self.sources.push_back(SourceCube(cube, NULL))
            elif is_adjacent[i] and cube.first_child >= 0:  # else it lies beyond the radius
                for node in range(cube.first_child, cube.first_child + cube.children):
                    self.sources.push_back(self.source_at(node))
            ends.push_back(self.sources.size())
        return 0

    cdef int build_lists(self) except -1 nogil:
        """Step down one level, apply P2P to pairs of cubes with few points, and list the others."""
        cdef vector[Cube] parents
        cdef vector[Index] listed, listed_ends, child_ends
        cdef Index parent, target, first_target, source, i, first = 0
        self.split_sources(child_ends)
        parents.swap(self.targets)
        listed.swap(self.adjacent)
        listed_ends.swap(self.adjacent_ends)
        for parent in range(<Index>parents.size()):
            if listed_ends[parent] == first:
                continue
            first_target = self.targets.size()
            split_cube(&self.lattice, parents[parent], 0, self.target_points, self.targets)
            for target in range(first_target, <Index>self.targets.size()):
                self.p2p.set_targets(self.target_points, self.out, self.targets[target].begin,
                                     self.targets[target].end)
                for i in range(first, listed_ends[parent]):
                    for source in range(child_ends[listed[i]], child_ends[listed[i] + 1]):
                        self.classify_pair(target, source)
                self.p2p.flush()
                self.adjacent_ends.push_back(self.adjacent.size())
            first = listed_ends[parent]
        return 0

    cdef inline int classify_pair(self, Index target, Index source) except -1 nogil:
        """Choose the cheapest of M2L, splitting and P2P, unless the pair is negligible."""
        cdef const Cube* to = &self.targets[target]
        cdef const Cube* cube = &self.sources[source].cube
        cdef Index k, offset, gap, gap2 = 0, code = 0
        for k in range(self.lattice.dim):
            offset = to.place[k] - cube.place[k]
            code = 7 * code + offset + 3  # offsets run from -3 to 3: see `TransferSymmetries`
            gap = max(offset - 1, -offset - 1, 0)
            gap2 += gap * gap
        cdef Index transfer = self.transfer_of[code]
        if gap2 >= self.radius2 or (transfer >= 0 and not self.costs[transfer]):
            return 0
        cdef double p2p_cost = INFINITY
        if not cube.children:
            p2p_cost = <double>(to.end - to.begin) * (cube.end - cube.begin)
        if transfer >= 0 and p2p_cost > self.costs[transfer]:
            self.m2l_lists[transfer].push_back(M2LInteraction(target, source, self.symmetry_of[code]))
        elif transfer < 0 and p2p_cost > self.split_cost and cube.level < self.lattice.depth:
            self.adjacent.push_back(source)
        else:
            self.p2p.add_sources(cube.begin, cube.end)
        return 0

    cdef int form_leaf_multipoles(self) except -1 nogil:
        """Apply P2M to the leaves, and parts of leaves, whose moments an M2L interaction needs."""
        cdef vector[char] is_needed = vector[char](self.sources.size())
        cdef Index i, transfer, count = 0, width = self.p2p.width
        cdef M2LInteraction pair
        cdef Cube cube
        for transfer in range(<Index>self.m2l_lists.size()):
            for pair in self.m2l_lists[transfer]:
                if not (self.sources[pair.source].moments or is_needed[pair.source]):
                    is_needed[pair.source] = True
                    count += 1
        cdef Matrix formed = self.leaf_moments.shape(count, width * self.basis.size)
        formed.clear()
        for i in range(<Index>self.sources.size()):
            if is_needed[i]:
                count, cube = count - 1, self.sources[i].cube
                apply_p2m(centred(&self.basis, &self.lattice, &cube),
                          self.p2p.points + cube.begin * self.lattice.dim, cube.end - cube.begin,
                          self.p2p.weights + cube.begin * width, width, formed.row(count))
                self.sources[i].moments = formed.row(count)
        return 0

    cdef int apply_m2l(self, const vector[M2LInteraction]& pairs, Matrix matrix) except -1 nogil:
        """Apply all M2L interactions of one transfer vector, as matrix-matrix products.

        Each interaction's symmetry permutes the terms, and flips their signs, before and after.
        """
        cdef Index first, count, row, a, size = matrix.width, width = self.p2p.width
        cdef Index rows = pairs.size() * width
        cdef M2LInteraction pair
        cdef Matrix batch
        cdef const Index* order
        cdef const double* signs
        cdef const double* moments
        cdef double* local
        for first from 0 <= first < rows by BATCH_ROWS:
            count = min(BATCH_ROWS, rows - first)
            batch = self.gathered.shape(count, size)
            for row in range(count):
                pair = pairs[(first + row) // width]
                order, signs = &self.permutations[pair.symmetry, 0], &self.signs[pair.symmetry, 0]
                moments = self.sources[pair.source].moments + (first + row) % width * self.basis.size
                for a in range(size):
                    batch.row(row)[a] = signs[a] * moments[order[a]]
            batch = multiply(batch, matrix.t(), self.translated.shape(count, size))
            for row in range(count):
                pair = pairs[(first + row) // width]
                order, signs = &self.permutations[pair.symmetry, 0], &self.signs[pair.symmetry, 0]
                local = self.locals.all().row(pair.target * width + (first + row) % width)
                for a in range(size):
                    local[order[a]] += signs[a] * batch.row(row)[a]
        return 0

    cdef int evaluate_locals(self) except -1 nogil:
        """Apply L2P to each target cube that has received an M2L interaction."""
        cdef Index i, width = self.p2p.width
        cdef Matrix local
        cdef Cube cube
        for i in range(<Index>self.targets.size()):
            cube, local = self.targets[i], self.locals.all().rows(i * width, width)
            if not is_zero(local):
                apply_l2p(centred(&self.basis, &self.lattice, &cube),
                          self.target_points + cube.begin * self.lattice.dim, cube.end - cube.begin,
                          local.data, width, self.p2p.gradient, self.out.row(cube.begin))
        return 0


cdef inline bint is_zero(Matrix matrix) noexcept nogil:
    cdef Index i
    for i in range(matrix.height * matrix.width):
        if matrix.data[i]:
            return False
    return True
