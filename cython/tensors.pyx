"""Work on many small tensors that lie one after the other in a flat array.

The tensor of multi-index j has `counts[i, j_i]` entries in direction i, which belong to the points
of factor i from `starts[i, j_i]` on.
"""

from libc.stdint cimport uint8_t
from libcpp.vector cimport vector

from clusters cimport Matrix, Scratch, address_in, link_blas, multiply
from views cimport Index

ctypedef void Trsm(const char*, const char*, const char*, const char*, const int*, const int*,
                   const double*, const double*, const int*, double*, const int*) noexcept nogil

cdef extern from "tensors.hpp" namespace "hpcms" nogil:
    void fill_cyclic(const double* values, Index size, Index stride, Index first, Index count,
                     double* out)
    void substitute(Matrix factor, Matrix x)
    void add_along_middle(Matrix weights, const double* source, Index outer, Index inner, double* out)
    void spread_rows(Matrix products, Index count, Matrix table)
    void add_column_products(Matrix x, Matrix y, double* out)

cdef enum:
    # Below these, a call of BLAS costs more than it gains.
    SMALL_FACTOR = 16
    SMALL_PRODUCT = 1024


cdef inline Index size_of(const uint8_t* index, const Index[:, ::1] counts, Index begin,
                          Index end) noexcept nogil:
    cdef Index axis, size = 1
    for axis in range(begin, end):
        size *= counts[axis, index[axis]]
    return size


cdef vector[Matrix] matrix_views(arrays) except *:
    cdef vector[Matrix] views
    cdef const double[:, ::1] array
    for array in arrays:
        views.push_back(Matrix(&array[0, 0], array.shape[0], array.shape[1]))
    return views


def fill_points(const uint8_t[:, ::1] indices, const Index[:, ::1] starts,
                const Index[:, ::1] counts, coordinates, Index skipped, double[:, ::1] out):
    cdef vector[Matrix] factors = matrix_views(coordinates)
    cdef Index axis, k, column, stride, count, level, row = 0, done = 0, m = indices.shape[1]
    with nogil:
        while done < out.shape[1]:
            stride = size_of(&indices[row, 0], counts, 0, m)
            count, column = min(stride - skipped, out.shape[1] - done), 0
            for axis in range(m):
                level = indices[row, axis]
                if counts[axis, level] > 1:
                    stride //= counts[axis, level]
                for k in range(factors[axis].height):
                    fill_cyclic(factors[axis].row(k) + starts[axis, level], counts[axis, level],
                                stride, skipped, count, &out[column, done])
                    column += 1
            row, done, skipped = row + 1, done + count, 0


def solve(const uint8_t[:, ::1] indices, const Index[:, ::1] counts, triangles, double[::1] values):
    """After each direction the tensor is turned, so that the next one is in its rows."""
    cdef vector[Matrix] factors = matrix_views(triangles)
    cdef Trsm* trsm = <Trsm*>address_in("cython_blas", "dtrsm")
    cdef Scratch work
    cdef Matrix tensor, turned
    cdef Index row, axis, size, m = indices.shape[1]
    cdef int height, width, stride
    cdef double one = 1
    cdef double* own = &values[0]
    cdef double* spare
    with nogil:
        for row in range(indices.shape[0]):
            size = size_of(&indices[row, 0], counts, 0, m)
            tensor, spare = Matrix(own, 1, size), work.shape(1, size).data
            for axis in range(m):
                height = counts[axis, indices[row, axis]]
                if height == 1:
                    continue  # a kernel is 1 at its centre
                width, stride = size // height, factors[axis].stride
                tensor = Matrix(tensor.data, height, width)
                if height <= min(SMALL_FACTOR, factors[axis].height):
                    substitute(factors[axis], tensor)
                elif height <= factors[axis].height:
                    trsm("R", "U", "N", "N", &width, &height, &one, factors[axis].data, &stride,
                         tensor.data, &width)
                    trsm("R", "U", "T", "N", &width, &height, &one, factors[axis].data, &stride,
                         tensor.data, &width)
                turned = Matrix(spare, width, height)
                turned.assign_transposed(tensor)
                tensor, spare = turned, tensor.data
            if tensor.data != own:
                Matrix(own, 1, size).assign(Matrix(tensor.data, 1, size))
            own += size


def add_lower(const uint8_t[:, ::1] indices, const Index[:, ::1] starts, const Index[:, ::1] counts,
              Index axis, const Index[::1] targets, const Index[::1] lower, matrices,
              const Index[::1] places, double[::1] values, double[::1] ghosts):
    cdef vector[Matrix] by_level = matrix_views(matrices)
    cdef Index i, o, row, source, level, outer, inner, m = indices.shape[1]
    cdef Matrix weights
    cdef const double* known
    cdef double* out
    link_blas()
    with nogil:
        for i in range(targets.shape[0]):
            row = targets[i]
            outer = size_of(&indices[row, 0], counts, 0, axis)
            inner = size_of(&indices[row, 0], counts, axis + 1, m)
            out, source = &values[places[row]], lower[row]
            while source >= 0:
                level = indices[source, axis]
                weights = by_level[indices[row, axis]].columns(starts[axis, level], counts[axis, level])
                known = &values[places[source]] if places[source] >= 0 else &ghosts[~places[source]]
                if inner == 1 and outer * weights.height * weights.width >= SMALL_PRODUCT:
                    multiply(Matrix(known, outer, weights.width), weights.t(),
                             Matrix(out, outer, weights.height), 1)
                elif weights.width > 1 and inner * weights.height * weights.width >= SMALL_PRODUCT:
                    for o in range(outer):
                        multiply(weights, Matrix(known + o * weights.width * inner, weights.width, inner),
                                 Matrix(out + o * weights.height * inner, weights.height, inner), 1)
                else:
                    add_along_middle(weights, known, outer, inner, out)
                source = lower[source]


def contract(const uint8_t[:, ::1] indices, const Index[:, ::1] starts, const Index[:, ::1] counts,
             const double[::1] weights, const Index[::1] offsets, const double[::1] values, tables,
             double[::1] out):
    """A tensor is split into a matrix of about equal sides, so that most work is one product."""
    cdef vector[Matrix] factors = matrix_views(tables)
    cdef Scratch sides[2]
    cdef Scratch work
    cdef Matrix side, table
    cdef Index filled[2]
    cdef Index row, axis, cut, size, height, count, k, m = indices.shape[1], width = out.shape[0]
    link_blas()
    with nogil:
        for row in range(indices.shape[0]):
            size, height, cut = size_of(&indices[row, 0], counts, 0, m), 1, 0
            while cut < m and height * height * counts[cut, indices[row, cut]] <= size:
                height, cut = height * counts[cut, indices[row, cut]], cut + 1
            for k in range(2):
                side, filled[k] = sides[k].shape(size // height if k else height, width), 1
                for count in range(width):
                    side.data[count] = 1 if k else weights[row]
            # Directions with one entry come first, while they have only one row to scale.
            for k in range(2 * m):
                axis = k if k < m else k - m
                count = counts[axis, indices[row, axis]]
                if (count == 1) == (k < m):
                    table = factors[axis].rows(starts[axis, indices[row, axis]], count)
                    spread_rows(sides[axis >= cut].all(), filled[axis >= cut], table)
                    filled[axis >= cut] *= count
            multiply(Matrix(&values[offsets[row]], height, size // height), sides[1].all(),
                     work.shape(height, width))
            add_column_products(sides[0].all(), work.all(), &out[0])
