"""The assembly of frontal matrices, from a sparse matrix and by extend-add."""

from libcpp.algorithm cimport lower_bound

from common.views cimport ColumnIndex, Index

import numpy as np

ctypedef fused Real:
    float
    double


def assemble_rows(Real[::1] entries, const Index[::1] offsets, const Index[::1] unknowns,
                  const Index[::1] places, const ColumnIndex[::1] columns,
                  const double[::1] values, const Index[:] rows, const Index[:] begins,
                  const Index[:] ends):
    cdef Index i, k, row, column, at = 0, size = unknowns.shape[0]
    cdef Index* known = <Index*>&unknowns[0]
    with nogil:
        for i in range(rows.shape[0]):
            row = rows[i]
            for k in range(begins[i], ends[i]):
                at += 1  # a cluster's columns are consecutive, which saves most searches
                if at >= size or known[at] != columns[k]:
                    at = lower_bound(known, known + size, <Index>columns[k]) - known
                column = places[at]
                entries[offsets[min(row, column)] + max(row, column)] += (
                    2 * values[k] if row == column else values[k])


def take_rows(const Real[::1] entries, const Index[::1] offsets, const Index[::1] places,
              const Index[::1] rows):
    cdef Index i, column, size = places.shape[0], count = 0
    cdef const Real* row
    cdef Real[::1] packed = np.empty(size * rows.shape[0] - np.sum(rows, dtype=np.intp),
                                     np.float32 if Real is float else np.float64)
    with nogil:
        for i in range(rows.shape[0]):
            row = &entries[0] + offsets[places[rows[i]]]
            for column in range(rows[i], size):
                packed[count] = row[places[column]]
                count += 1
    return np.asarray(packed)


def add_rows(Real[::1] entries, const Index[::1] offsets, const Index[::1] places,
             const Index[::1] rows, const Real[::1] packed):
    cdef Index i, column, size = places.shape[0], count = 0
    cdef Real* row
    with nogil:
        for i in range(rows.shape[0]):
            row = &entries[0] + offsets[places[rows[i]]]
            for column in range(rows[i], size):
                row[places[column]] += packed[count]
                count += 1
