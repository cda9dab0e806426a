"""Packing of ragged arrays, whose items are runs of rows."""

from libc.stdint cimport uint8_t
from libc.string cimport memcpy

import numpy as np


def take_runs(array, const Py_ssize_t[::1] starts, const Py_ssize_t[::1] lengths):
    taken = np.empty((np.sum(lengths), *array.shape[1:]), array.dtype)
    if not taken.size:
        return taken
    cdef const uint8_t[::1] source = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
    cdef uint8_t[::1] out = taken.reshape(-1).view(np.uint8)
    cdef Py_ssize_t i, filled = 0, row_bytes = taken.nbytes // len(taken)
    with nogil:
        for i in range(starts.shape[0]):
            memcpy(&out[filled], &source[starts[i] * row_bytes], lengths[i] * row_bytes)
            filled += lengths[i] * row_bytes
    return taken
