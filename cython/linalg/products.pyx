"""Products with matrices in compressed sparse row (CSR) format."""

from common.views cimport ColumnIndex, Index

import numpy as np


def add_symmetric_product(const ColumnIndex[::1] starts, const ColumnIndex[::1] columns,
                 const double[::1] values, const double[::1] x, double[::1] out):
    cdef Index row, i, end, a, b
    cdef double x_row, first, second, even, odd
    with nogil:
        for row in range(starts.shape[0] - 1):
            i, end, x_row, even, odd = starts[row], starts[row + 1], x[row], 0, 0
            # With two sums, and both loads before both stores, neither entry waits for the other.
            while i + 1 < end:
                a, b, first, second = columns[i], columns[i + 1], values[i], values[i + 1]
                even += first * x[a]
                odd += second * x[b]
                out[a], out[b] = out[a] + first * x_row, out[b] + second * x_row
                i += 2
            if i < end:
                even += values[i] * x[columns[i]]
                out[columns[i]] += values[i] * x_row
            out[row] += even + odd


def masked_product(left, right, mask, Index width):
    cdef const Index[::1] starts = left.starts, columns = left.columns
    cdef const Index[::1] right_starts = right.starts, right_columns = right.columns
    cdef const Index[::1] mask_starts = mask.starts, wanted = mask.columns
    cdef const double[::1] values = left.values, right_values = right.values
    cdef double[::1] out = np.empty(wanted.shape[0]), row = np.zeros(width)
    cdef Index i, j, k
    with nogil:
        for i in range(starts.shape[0] - 1):
            # What earlier rows have left in the other columns is never read.
            for j in range(mask_starts[i], mask_starts[i + 1]):
                row[wanted[j]] = 0
            for j in range(starts[i], starts[i + 1]):
                for k in range(right_starts[columns[j]], right_starts[columns[j] + 1]):
                    row[right_columns[k]] += values[j] * right_values[k]
            for j in range(mask_starts[i], mask_starts[i + 1]):
                out[j] = row[wanted[j]]
    return np.asarray(out)
