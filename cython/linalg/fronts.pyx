"""The extend-add operation of a multifrontal factorisation: a triangle moves between fronts."""

from common.views cimport Index

import numpy as np


def take_rows(const double[::1] entries, const Index[::1] offsets, const Index[::1] places,
              const Index[::1] rows):
    cdef Index i, column, size = places.shape[0], count = 0
    cdef const double* row
    cdef double[::1] packed = np.empty(size * rows.shape[0] - np.sum(rows, dtype=np.intp))
    with nogil:
        for i in range(rows.shape[0]):
            row = &entries[0] + offsets[places[rows[i]]]
            for column in range(rows[i], size):
                packed[count] = row[places[column]]
                count += 1
    return np.asarray(packed)


def add_rows(double[::1] entries, const Index[::1] offsets, const Index[::1] places,
             const Index[::1] rows, const double[::1] packed):
    cdef Index i, column, size = places.shape[0], count = 0
    cdef double* row
    with nogil:
        for i in range(rows.shape[0]):
            row = &entries[0] + offsets[places[rows[i]]]
            for column in range(rows[i], size):
                row[places[column]] += packed[count]
                count += 1
