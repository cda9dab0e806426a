"""The fast multipole method on a lattice of cubes, for any smooth kernel.

Cubes of one level that do not touch, though their parents do, meet through a matrix that takes the
moments of one to a series on the other. Moments come from the points, and series go to the points,
on every level: that costs less than a pass between levels would.
"""

cimport cython
from libc.math cimport INFINITY

from clusters cimport Matrix, Scratch, link_blas, multiply
from views cimport Profile, profile_view

include "lattice.pxi"
include "direct.pxi"

cdef extern from "series.hpp" namespace "hpcms" nogil:
    cdef cppclass Series:
        int dim, degree
        Index size
        const Index* exponents
        double centre[3]
        double scale

    void add_moments(Series* series, const double* points, Index count, const double* weights,
                     Index width, double* moments) except +
    void add_series(Series* series, const double* points, Index count, const double* coefficients,
                    Index width, bint gradient, double* out) except +

cdef enum:
    BATCH_ROWS = 96
    # A translation takes as long as this many kernel values, and one more for so many entries.
    TRANSLATION_COST = 30
    ENTRIES_PER_VALUE = 20

cdef struct Source:
    Cube cube
    const double* moments  # NULL if they have to come from its points

cdef struct Meeting:
    int target
    int source
    int symmetry


cdef Series series_view(object level) except *:
    cdef const Index[:, ::1] exponents = level.expansions.exponents
    cdef Series view
    view.dim, view.degree, view.size = exponents.shape[1], level.degree, level.size
    view.exponents, view.scale = &exponents[0, 0], 2 / level.expansions.side
    return view


cdef inline Series* centred(Series* series, const Lattice* lattice, const Cube* cube) noexcept nogil:
    cdef int k
    for k in range(lattice.dim):
        series.centre[k] = middle_of(lattice, cube, k)
    return series


def raise_moments(object lattice, object level, const Index[:, ::1] table,
                  const double[:, ::1] points, const double[:, ::1] weights, double[:, :, ::1] out):
    cdef Lattice view = lattice_view(lattice)
    cdef Series series = series_view(level)
    cdef const Cube* cube
    cdef Index i
    with nogil:
        for i in range(table.shape[0]):
            cube = <const Cube*>&table[i, 0]
            add_moments(centred(&series, &view, cube), &points[cube.begin, 0], cube.end - cube.begin,
                        &weights[cube.begin, 0], weights.shape[1], &out[i, 0, 0])


@cython.final
cdef class Summation:
    cdef Lattice lattice
    cdef const Cube* stored
    cdef const Index* moment_starts
    cdef const double* moments
    cdef const double* places
    cdef Direct direct
    cdef Matrix out

    # The cubes of the current level, and for each target the sources that it still touches.
    cdef vector[Cube] targets
    cdef vector[Source] sources
    cdef vector[Index] touching, touching_ends

    cdef Series series
    cdef const Index[::1] shape_of, symmetry_of
    cdef const Index[:, ::1] members
    cdef const double[:, ::1] signs
    cdef vector[double] costs
    cdef double cost_of_parts, reach2
    cdef vector[vector[Meeting]] meetings
    cdef Scratch fresh_moments, expansions, gathered, translated

    def __init__(self, terms, bint gradient, const double[:, ::1] places, double[:, ::1] out):
        link_blas()
        cubes = terms.tree.cubes
        cdef const Index[:, ::1] table = cubes.table
        cdef const Index[::1] starts = terms.moment_starts
        cdef const double[::1] moments = terms.moments
        cdef Index i
        self.lattice = lattice_view(cubes.lattice)
        self.stored, self.moment_starts, self.moments = <const Cube*>&table[0, 0], &starts[0], &moments[0]
        self.direct = Direct(cubes.points, terms.weights, gradient)
        self.places, self.out = &places[0, 0], Matrix(&out[0, 0], out.shape[0], out.shape[1])
        self.targets.push_back(root_of(places.shape[0]))
        for i in range(table.shape[0]):
            if self.stored[i].level == 0:
                self.touching.push_back(self.sources.size())
                self.sources.push_back(self.source_at(i))
        self.touching_ends.push_back(self.touching.size())

    def descend(self, level, profile, double radius):
        self.direct.phi = profile_view(profile)
        symmetries, sizes = level.expansions.symmetries, level.sizes
        self.shape_of, self.symmetry_of = symmetries.shape_of, symmetries.symmetry_of
        self.members, self.signs = symmetries.members, symmetries.signs
        self.series, self.reach2 = series_view(level), (radius / level.expansions.side) ** 2
        costs = [size and TRANSLATION_COST + size * (1 + size / ENTRIES_PER_VALUE) for size in sizes]
        self.costs, self.cost_of_parts = costs, 4.0 ** self.lattice.dim * max(min(costs), TRANSLATION_COST)
        self.meetings.assign(len(costs), vector[Meeting]())
        with nogil:
            self.sort_pairs()
            self.complete_moments()
            self.expansions.shape(self.targets.size() * self.direct.width, self.series.size).clear()
        cdef const double[:, ::1] matrix
        cdef Matrix whole
        for shape in range(len(costs)):
            if not self.meetings[shape].empty():
                matrix = level.matrix(shape)
                whole = Matrix(&matrix[0, 0], sizes[shape], len(matrix))
                self.translate(self.meetings[shape], whole.columns(0, sizes[shape]))
        with nogil:
            self.add_expansions()
        return not self.touching.empty()

    cdef inline Source source_at(self, Index node) noexcept nogil:
        if self.stored[node].children:
            return Source(self.stored[node], self.moments + self.moment_starts[node])
        return Source(self.stored[node], NULL)

    cdef int split_sources(self, vector[Index]& ends) except -1 nogil:
        """Replace them by the children of those that are touched; `ends` bounds each one's."""
        cdef vector[Source] parents
        cdef vector[Cube] parts
        cdef vector[char] is_touched = vector[char](self.sources.size())
        cdef Index i, node
        cdef Cube cube
        parents.swap(self.sources)
        for i in self.touching:
            is_touched[i] = True
        ends.assign(1, 0)
        for i in range(<Index>parents.size()):
            cube = parents[i].cube
            if is_touched[i] and not cube.children:
                parts.clear()
                split(&self.lattice, cube, 0, self.direct.points, parts)
                for cube in parts:
                    self.sources.push_back(Source(cube, NULL))
            elif is_touched[i] and cube.first_child >= 0:  # or else it is beyond the radius
                for node in range(cube.first_child, cube.first_child + cube.children):
                    self.sources.push_back(self.source_at(node))
            ends.push_back(self.sources.size())
        return 0

    cdef int sort_pairs(self) except -1 nogil:
        """Step down a level. Pairs of few points are summed at once, and the others are listed."""
        cdef vector[Cube] parents
        cdef vector[Index] touched, touched_ends, child_ends
        cdef Index parent, target, first_target, source, i, first = 0
        self.split_sources(child_ends)
        parents.swap(self.targets)
        touched.swap(self.touching)
        touched_ends.swap(self.touching_ends)
        for parent in range(<Index>parents.size()):
            if touched_ends[parent] == first:
                continue
            first_target = self.targets.size()
            split(&self.lattice, parents[parent], 0, self.places, self.targets)
            for target in range(first_target, <Index>self.targets.size()):
                self.direct.aim(self.places, self.out, self.targets[target].begin, self.targets[target].end)
                for i in range(first, touched_ends[parent]):
                    for source in range(child_ends[touched[i]], child_ends[touched[i] + 1]):
                        self.sort_pair(target, source)
                self.direct.flush()
                self.touching_ends.push_back(self.touching.size())
            first = touched_ends[parent]
        return 0

    cdef inline int sort_pair(self, Index target, Index source) except -1 nogil:
        cdef const Cube* to = &self.targets[target]
        cdef const Cube* cube = &self.sources[source].cube
        cdef Index k, offset, gap, gap2 = 0, code = 0
        for k in range(self.lattice.dim):
            offset = to.place[k] - cube.place[k]
            code = 7 * code + offset + 3
            gap = max(offset - 1, -offset - 1, 0)
            gap2 += gap * gap
        cdef Index shape = self.shape_of[code]
        if gap2 >= self.reach2 or (shape >= 0 and not self.costs[shape]):
            return 0
        cdef double values = INFINITY
        if not cube.children:
            values = <double>(to.end - to.begin) * (cube.end - cube.begin)
        if shape >= 0 and values > self.costs[shape]:
            self.meetings[shape].push_back(Meeting(target, source, self.symmetry_of[code]))
        elif shape < 0 and values > self.cost_of_parts and cube.level < self.lattice.depth:
            self.touching.push_back(source)
        else:
            self.direct.add(cube.begin, cube.end)
        return 0

    cdef int complete_moments(self) except -1 nogil:
        """Those of leaves, and of their parts, are found only when they are needed."""
        cdef vector[char] is_needed = vector[char](self.sources.size())
        cdef Index i, shape, count = 0, width = self.direct.width
        cdef Meeting meeting
        cdef Cube cube
        for shape in range(<Index>self.meetings.size()):
            for meeting in self.meetings[shape]:
                if not (self.sources[meeting.source].moments or is_needed[meeting.source]):
                    is_needed[meeting.source] = True
                    count += 1
        cdef Matrix fresh = self.fresh_moments.shape(count, width * self.series.size)
        fresh.clear()
        for i in range(<Index>self.sources.size()):
            if is_needed[i]:
                count, cube = count - 1, self.sources[i].cube
                add_moments(centred(&self.series, &self.lattice, &cube),
                            self.direct.points + cube.begin * self.lattice.dim, cube.end - cube.begin,
                            self.direct.weights + cube.begin * width, width, fresh.row(count))
                self.sources[i].moments = fresh.row(count)
        return 0

    cdef int translate(self, const vector[Meeting]& meetings, Matrix matrix) except -1 nogil:
        """All meetings of one shape, each turned by its symmetry, as products of matrices."""
        cdef Index first, count, row, a, size = matrix.width, width = self.direct.width
        cdef Index rows = meetings.size() * width
        cdef Meeting meeting
        cdef Matrix batch
        cdef const Index* members
        cdef const double* signs
        cdef const double* moments
        cdef double* series
        for first from 0 <= first < rows by BATCH_ROWS:
            count = min(BATCH_ROWS, rows - first)
            batch = self.gathered.shape(count, size)
            for row in range(count):
                meeting = meetings[(first + row) // width]
                members, signs = &self.members[meeting.symmetry, 0], &self.signs[meeting.symmetry, 0]
                moments = self.sources[meeting.source].moments + (first + row) % width * self.series.size
                for a in range(size):
                    batch.row(row)[a] = signs[a] * moments[members[a]]
            batch = multiply(batch, matrix.t(), self.translated.shape(count, size))
            for row in range(count):
                meeting = meetings[(first + row) // width]
                members, signs = &self.members[meeting.symmetry, 0], &self.signs[meeting.symmetry, 0]
                series = self.expansions.all().row(meeting.target * width + (first + row) % width)
                for a in range(size):
                    series[members[a]] += signs[a] * batch.row(row)[a]
        return 0

    cdef int add_expansions(self) except -1 nogil:
        cdef Index i, width = self.direct.width
        cdef Matrix own
        cdef Cube cube
        for i in range(<Index>self.targets.size()):
            cube, own = self.targets[i], self.expansions.all().rows(i * width, width)
            if not is_zero(own):
                add_series(centred(&self.series, &self.lattice, &cube),
                           self.places + cube.begin * self.lattice.dim, cube.end - cube.begin,
                           own.data, width, self.direct.gradient, self.out.row(cube.begin))
        return 0


cdef inline bint is_zero(Matrix matrix) noexcept nogil:
    cdef Index i
    for i in range(matrix.height * matrix.width):
        if matrix.data[i]:
            return False
    return True
