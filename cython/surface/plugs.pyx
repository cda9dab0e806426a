"""The grid nodes that plug the narrow tunnels of a zero set."""

from libc.stdint cimport uint8_t

from common.views cimport Index


cdef extern from "surface/plugs.hpp" namespace "hpcms" nogil:
    cdef cppclass Plugs:
        void find(int size, Index count, const Index* nodes, const double* values,
                  uint8_t* is_filled) except +


def keep_plugs(int size, const Index[::1] starts, const Index[::1] nodes, const double[::1] values,
               uint8_t[::1] is_filled):
    cdef Plugs plugs
    cdef Index cube, first
    with nogil:
        for cube in range(starts.shape[0] - 1):
            first = starts[cube]
            plugs.find(size, starts[cube + 1] - first, &nodes[first], &values[first],
                       &is_filled[first])
