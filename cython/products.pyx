"""Chosen entries of the product of two sparse matrices."""

from views cimport Index

import numpy as np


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
