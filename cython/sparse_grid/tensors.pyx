"""Batched operations on the small tensors of a sparse (Smolyak) grid, stored in one flat array.

The tensor of multi-index j has `counts[i, j_i]` entries in direction i, which belong to the points
of factor i from `starts[i, j_i]` on. `solve` is Algorithm 3, and `contract` does the work of
Algorithm 4, in Griebel, Harbrecht and Multerer, "Kernel interpolation on sparse grids".

An entry may have several `columns`, one for each output. They act as a last direction.
"""

from libc.stdint cimport uint8_t
from libc.string cimport memcpy
from libcpp.vector cimport vector

from common.dense cimport Matrix, Scratch, link_blas, matrix_views, multiply, scipy_routine
from common.views cimport Index

import numpy as np

ctypedef void Trsm(const char*, const char*, const char*, const char*, const int*, const int*,
                   const double*, const double*, const int*, double*, const int*) noexcept nogil

cdef extern from "sparse_grid/tensors.hpp" namespace "hpcms" nogil:
    void fill_cyclic(const double* values, Index size, Index stride, Index first, Index count,
                     double* out)
    void cholesky_solve(Matrix factor, Matrix x)
    void add_mode_product(Matrix weights, const double* source, Index outer, Index inner, double* out)
    void khatri_rao(Matrix products, Index count, Matrix table)
    void add_column_products(Matrix x, Matrix y, double* out)
    void add_scaled_blocks(Matrix x, Matrix y, Matrix out)
    void add_leading_rows(Matrix weights, const double* source, Index outer, Index height,
                          Index inner, double* out)
    void add_sketch(const double* tensor, const Matrix* tables, Index directions, Index cut,
                    double* work, double* out)
    void add_sum_and_squares(const double* values, Index count, double* out)
    void add_column_moments(Matrix x, double* sums, double* squares)
    const Index SKETCH_WIDTH

cdef enum:
    # Below these sizes, the overhead of a BLAS call outweighs its gain.
    SMALL_FACTOR = 16  # rows of a triangular factor
    SMALL_PRODUCT = 1024  # multiply-adds of a product
    PANEL_ROWS = 256  # the inner size from which a product runs at full speed


cdef inline Index size_of(const uint8_t* index, const Index[:, ::1] counts, Index begin,
                          Index end) noexcept nogil:
    cdef Index axis, size = 1
    for axis in range(begin, end):
        size *= counts[axis, index[axis]]
    return size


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
    """Solve direction by direction, and transpose after each so that the next is in the rows."""
    cdef vector[Matrix] factors = matrix_views(triangles)
    cdef Trsm* trsm = <Trsm*>scipy_routine("cython_blas", "dtrsm")
    cdef Scratch work
    cdef Matrix tensor, transposed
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
                    continue  # the 1 × 1 kernel matrix is φ(0) = 1
                width, stride = size // height, factors[axis].stride
                tensor = Matrix(tensor.data, height, width)
                if height <= min(SMALL_FACTOR, factors[axis].height):
                    cholesky_solve(factors[axis], tensor)
                elif height <= factors[axis].height:
                    trsm("R", "U", "N", "N", &width, &height, &one, factors[axis].data, &stride,
                         tensor.data, &width)
                    trsm("R", "U", "T", "N", &width, &height, &one, factors[axis].data, &stride,
                         tensor.data, &width)
                transposed = Matrix(spare, width, height)
                transposed.assign_transposed(tensor)
                tensor, spare = transposed, tensor.data
            if tensor.data != own:
                Matrix(own, 1, size).assign(Matrix(tensor.data, 1, size))
            own += size


def add_lower(const uint8_t[:, ::1] indices, const Index[:, ::1] starts, const Index[:, ::1] counts,
              Index axis, const Index[::1] targets, const Index[::1] lower, matrices,
              const Index[::1] places, double[::1] values, double[::1] ghosts, Index columns):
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
            inner = size_of(&indices[row, 0], counts, axis + 1, m) * columns
            out, source = &values[places[row] * columns], lower[row]
            while source >= 0:
                level = indices[source, axis]
                weights = by_level[indices[row, axis]].columns(starts[axis, level], counts[axis, level])
                if places[source] >= 0:
                    known = &values[places[source] * columns]
                else:
                    known = &ghosts[~places[source] * columns]
                if inner == 1 and outer * weights.height * weights.width >= SMALL_PRODUCT:
                    multiply(Matrix(known, outer, weights.width), weights.t(),
                             Matrix(out, outer, weights.height), 1)
                elif weights.width > 1 and inner * weights.height * weights.width >= SMALL_PRODUCT:
                    for o in range(outer):
                        multiply(weights, Matrix(known + o * weights.width * inner, weights.width, inner),
                                 Matrix(out + o * weights.height * inner, weights.height, inner), 1)
                else:
                    add_mode_product(weights, known, outer, inner, out)
                source = lower[source]


cdef void take_new_rows(const double* source, Index outer, Index height, Index inner, Index start,
                        Index count, const Matrix* correction, double* out) noexcept nogil:
    """Copy `count` rows of the middle direction from `start` on, and correct them.

    The correction, if any, multiplies the rows before `start`, which turns values into surpluses.
    """
    cdef Index o
    cdef Matrix weights, known
    for o in range(outer):
        memcpy(out + o * count * inner, source + (o * height + start) * inner,
               count * inner * sizeof(double))
    if correction == NULL or not start:
        return
    weights = correction[0]
    if inner == 1 and outer * count * start >= SMALL_PRODUCT:
        known = Matrix(source, outer, height)
        multiply(known.columns(0, start), weights.t(), Matrix(out, outer, count), 1)
    elif start > 1 and inner * count * start >= SMALL_PRODUCT:
        for o in range(outer):
            multiply(weights, Matrix(source + o * height * inner, start, inner),
                     Matrix(out + o * count * inner, count, inner), 1)
    else:
        add_leading_rows(weights, source, outer, height, inner, out)


def own_blocks(const uint8_t[:, ::1] indices, const Index[:, ::1] starts,
               const Index[:, ::1] counts, Index free_axis, const Index[::1] lowest, corrections,
               const Index[::1] offsets, const double[::1] values, const Index[::1] places,
               double[::1] out, Index columns):
    """Shrink the tensor to its new points in each direction in turn, so later ones cost little."""
    cdef vector[vector[Matrix]] matrices
    cdef Scratch work[2]
    cdef Index row, axis, level, start, count, size, outer, inner, buffer, m = indices.shape[1]
    cdef Index free_outer = 1
    cdef const double* source
    cdef double* target
    cdef bint subtracts = corrections is not None
    for by_level in corrections or ():
        matrices.push_back(matrix_views(by_level))
    link_blas()
    with nogil:
        for row in range(indices.shape[0]):
            source, size, outer, buffer = &values[offsets[row] * columns], columns, 1, 0
            for axis in range(m):
                size *= starts[axis, indices[row, axis]] + counts[axis, indices[row, axis]]
            for axis in range(m):
                level = indices[row, axis]
                start, count = starts[axis, level], counts[axis, level]
                if axis == free_axis:
                    free_outer, outer = outer, outer * (start + count)
                    continue
                if level:
                    inner = size // (outer * (start + count))
                    size, buffer = outer * count * inner, 1 - buffer
                    target = work[buffer].shape(1, size).data
                    take_new_rows(source, outer, start + count, inner, start, count,
                                  &matrices[axis][level] if subtracts else NULL, target)
                    source = target
                outer *= count
            level = indices[row, free_axis]
            count = starts[free_axis, level] + counts[free_axis, level]
            inner, target = size // (free_outer * count), &out[places[row] * columns]
            for level in range(lowest[row], indices[row, free_axis] + 1):
                take_new_rows(source, free_outer, count, inner, starts[free_axis, level],
                              counts[free_axis, level],
                              &matrices[free_axis][level] if subtracts and level else NULL, target)
                target += free_outer * counts[free_axis, level] * inner


def moments(const double[:, ::1] values, const Index[::1] starts, const Index[::1] stops):
    cdef Index run, count, columns = values.shape[1]
    cdef double[:, ::1] sums = np.zeros((2, columns))
    with nogil:
        for run in range(starts.shape[0]):
            count = stops[run] - starts[run]
            if columns == 1:
                add_sum_and_squares(&values[starts[run], 0], count, &sums[0, 0])
            else:
                add_column_moments(Matrix(&values[starts[run], 0], count, columns), &sums[0, 0],
                                   &sums[1, 0])
    return np.asarray(sums)


def sketch(const uint8_t[:, ::1] indices, const Index[:, ::1] starts, const Index[:, ::1] counts,
           const double[::1] values, tables, const Index[::1] weights, Index budget,
           double[:, ::1] sums, double[::1] squares, double[::1] sizes):
    cdef vector[Matrix] factors = matrix_views(tables)
    cdef vector[Matrix] rows = factors
    cdef Scratch work
    cdef Index row, axis, level, cut, size, height, strip, slack, shell, first = 0
    cdef Index m = indices.shape[1], step = max(weights)
    cdef double[2] found
    cdef double* aligned
    with nogil:
        for row in range(indices.shape[0]):
            size, slack = 1, budget
            for axis in range(m):
                level = indices[row, axis]
                rows[axis].data = factors[axis].row(starts[axis, level])
                rows[axis].height = counts[axis, level]
                size, slack = size * rows[axis].height, slack - level * weights[axis]
            height, cut, shell = 1, 0, min(slack // step, sums.shape[0] - 1)
            while cut < m and height * height * rows[cut].height < size:
                height, cut = height * rows[cut].height, cut + 1
            aligned = work.shape(height + size // height + 1, SKETCH_WIDTH).data
            aligned += (-<size_t>aligned % 64) // 8  # align to a cache line of 64 bytes
            for strip in range(sums.shape[1] // SKETCH_WIDTH):
                for axis in range(m if strip else 0):
                    rows[axis].data += SKETCH_WIDTH
                add_sketch(&values[first], rows.data(), m, cut, aligned,
                           &sums[shell, strip * SKETCH_WIDTH])
            found[0] = found[1] = 0
            add_sum_and_squares(&values[first], size, found)
            squares[shell] += found[1]
            sizes[shell] += size
            first += size


cdef Index fill_sides(const uint8_t* index, const Index[:, ::1] starts, const Index[:, ::1] counts,
                      Matrix* factors, double weight, Index columns,
                      Scratch* sides) except -1 nogil:
    """Unfold a tensor into a nearly square matrix, and return that matrix's height.

    The two sides get the Khatri-Rao products of the tables of its rows and of its columns.
    """
    cdef Matrix side, table
    cdef Index filled[2]
    cdef Index axis, count, k, height = 1, cut = 0, m = counts.shape[0], width = factors[0].width
    cdef Index size = size_of(index, counts, 0, m)
    while cut < m and height * height * counts[cut, index[cut]] <= size * columns:
        height, cut = height * counts[cut, index[cut]], cut + 1
    for k in range(2):
        side, filled[k] = sides[k].shape(size // height if k else height, width), 1
        for count in range(width):
            side.data[count] = 1 if k else weight
    # Directions with one entry come first, while they have only one row to scale.
    for k in range(2 * m):
        axis = k if k < m else k - m
        count = counts[axis, index[axis]]
        if (count == 1) == (k < m):
            table = factors[axis].rows(starts[axis, index[axis]], count)
            khatri_rao(sides[axis >= cut].all(), filled[axis >= cut], table)
            filled[axis >= cut] *= count
    return height


def contract(const uint8_t[:, ::1] indices, const Index[:, ::1] starts, const Index[:, ::1] counts,
             const double[::1] weights, const Index[::1] offsets, const double[:, ::1] values,
             tables, double[:, ::1] out):
    """Do most of the work in one matrix product for each tensor.

    With many columns, a small tensor's matrix has a row for each entry. Consecutive ones are then
    stacked into a panel, which saves passes over `out`.
    """
    cdef vector[Matrix] factors = matrix_views(tables)
    cdef Scratch sides[2]
    cdef Scratch work, panel
    cdef Index row, height, rest, first = 0, stacked = 0
    cdef Index columns = out.shape[0], width = out.shape[1]
    cdef Matrix tensor, sums = Matrix(&out[0, 0], columns, width)
    link_blas()
    with nogil:
        for row in range(indices.shape[0]):
            height = fill_sides(&indices[row, 0], starts, counts, factors.data(), weights[row],
                                columns, sides)
            rest = sides[1].all().height
            tensor = Matrix(&values[offsets[row], 0], height, rest * columns)
            if columns == 1:
                multiply(tensor, sides[1].all(), work.shape(height, width))
                add_column_products(sides[0].all(), work.all(), sums.data)
            elif rest > 1:
                multiply(tensor.t(), sides[0].all(), work.shape(rest * columns, width))
                add_scaled_blocks(sides[1].all(), work.all(), sums)
            else:
                if stacked and (stacked >= PANEL_ROWS or offsets[row] != first + stacked):
                    multiply(Matrix(&values[first, 0], stacked, columns).t(), panel.all(), sums, 1)
                    stacked = 0
                if not stacked:
                    first = offsets[row]
                    panel.shape(0, width)
                khatri_rao(sides[0].all(), height, sides[1].all())
                panel.append(height).assign(sides[0].all())
                stacked += height
        if stacked:
            multiply(Matrix(&values[first, 0], stacked, columns).t(), panel.all(), sums, 1)
