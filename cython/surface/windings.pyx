"""Generalised winding numbers of oriented points, by the treecode of Barnes and Hut."""

from libc.math cimport M_PI, sqrt
from libcpp.vector cimport vector

from common.views cimport Index, point_gap2

import numpy as np


def winding_numbers(const double[:, ::1] sites, const double[:, ::1] targets,
                    const double[::1] softenings, object tree, const double[::1] reaches,
                    const double[:, ::1] moments, object dipoles):
    cdef const Index[:, ::1] nodes = tree.nodes
    cdef const double[:, :, ::1] boxes = tree.boxes
    cdef const Index[::1] starts = dipoles.starts, lengths = dipoles.lengths
    cdef const double[::1] values = np.concatenate([dipoles.values, dipoles.copies])
    cdef double[::1] found = np.empty(targets.shape[0])
    cdef Index i, j, node, root = tree.root
    cdef double total, softening2
    cdef vector[Index] pending
    with nogil:
        for i in range(targets.shape[0]):
            total, softening2 = 0, softenings[i] * softenings[i]
            pending.push_back(root)
            while not pending.empty():
                node = pending.back()
                pending.pop_back()
                if point_gap2(3, &sites[i, 0], &boxes[node, 0, 0]) > reaches[node] * reaches[node]:
                    total += of_cluster(&targets[i, 0], &moments[node, 0], softening2)
                elif nodes[node, 0] >= 0:
                    pending.push_back(nodes[node, 0])
                    pending.push_back(nodes[node, 1])
                else:
                    for j in range(lengths[node] // 6):
                        total += of_dipole(&targets[i, 0], &values[starts[node] + 6 * j], softening2)
            found[i] = total / (4 * M_PI)
    return np.asarray(found)


cdef inline double of_dipole(const double* x, const double* dipole, double softening2) noexcept nogil:
    """Return the solid angle of a position and an area vector, which follow each other."""
    cdef double step, length2 = softening2, flux = 0
    cdef int a
    for a in range(3):
        step = dipole[a] - x[a]
        length2 += step * step
        flux += step * dipole[3 + a]
    return flux / (length2 * sqrt(length2))


cdef inline double of_cluster(const double* x, const double* moments, double softening2) noexcept nogil:
    """Add the first moments around the centre, without which a thin part's two sides would cancel."""
    cdef double step[3]
    cdef double length2 = softening2, flux = 0, form = 0
    cdef int a, b
    for a in range(3):
        step[a] = moments[a] - x[a]
        length2 += step[a] * step[a]
        flux += step[a] * moments[3 + a] + moments[6 + 4 * a]
    for a in range(3):
        for b in range(3):
            form += step[a] * step[b] * moments[6 + 3 * a + b]
    return (flux - 3 * form / length2) / (length2 * sqrt(length2))
