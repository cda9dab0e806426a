"""Morton sorting of points, and the adaptive 2^d-tree (octree) of the FMM over them."""

from libc.string cimport memcpy

import numpy as np

include "geometry/lattice.pxi"


def sort(object lattice, double[:, ::1] points, Index[::1] order):
    cdef Lattice view = lattice_view(lattice)
    with nogil:
        morton_sort(&view, root_cube(points.shape[0]), 0, &points[0, 0], &order[0])


def subdivide(object lattice, const double[:, ::1] points, Index leaf_size):
    cdef Lattice view = lattice_view(lattice)
    cdef vector[Cube] cubes
    cdef size_t first, i = 0
    with nogil:
        cubes.assign(points.shape[0] > 0, root_cube(points.shape[0]))
        while i < cubes.size():
            if cubes[i].end - cubes[i].begin > leaf_size and cubes[i].level < view.depth:
                first = cubes.size()
                split_cube(&view, cubes[i], 0, &points[0, 0], cubes)
                cubes[i].first_child, cubes[i].children = first, cubes.size() - first
            i += 1
    cdef Index[:, ::1] table = np.empty((cubes.size(), sizeof(Cube) // sizeof(Index)), np.intp)
    if cubes.size():
        memcpy(&table[0, 0], cubes.data(), cubes.size() * sizeof(Cube))
    return np.asarray(table)
