"""The symmetric equivalents q g of a unit quaternion q, for the elements g of a point group.

Quaternions are stored as (x, y, z, w), with the scalar part last.
"""

from libc.math cimport M_PI, atan2, fabs, fmod

from common.views cimport Index

import numpy as np

cdef double TIE = 1e-7  # far above rounding, and far below what an instrument resolves


cdef inline void multiply(const double* a, const double* b, double* out) noexcept nogil:
    out[0] = a[3] * b[0] + a[0] * b[3] + a[1] * b[2] - a[2] * b[1]
    out[1] = a[3] * b[1] + a[1] * b[3] + a[2] * b[0] - a[0] * b[2]
    out[2] = a[3] * b[2] + a[2] * b[3] + a[0] * b[1] - a[1] * b[0]
    out[3] = a[3] * b[3] - a[0] * b[0] - a[1] * b[1] - a[2] * b[2]


def nearest_equivalents(const double[:, ::1] bases, const double[:, ::1] points,
                        const double[:, ::1] group):
    cdef double[:, ::1] out = np.empty((points.shape[0], 4))
    cdef double inverse[4]
    cdef double ideal[4]
    cdef double cosine, largest
    cdef Index i, g, best
    with nogil:
        for i in range(points.shape[0]):
            inverse[0], inverse[1], inverse[2] = -points[i, 0], -points[i, 1], -points[i, 2]
            inverse[3] = points[i, 3]
            multiply(inverse, &bases[i, 0], ideal)
            best, largest = 0, -1
            for g in range(group.shape[0]):
                cosine = fabs(ideal[0] * group[g, 0] + ideal[1] * group[g, 1]
                              + ideal[2] * group[g, 2] + ideal[3] * group[g, 3])
                if cosine > largest:
                    best, largest = g, cosine
                    if cosine > 0.966:  # within 30°, and no two elements are nearer than 60°
                        break
            multiply(&points[i, 0], &group[best, 0], &out[i, 0])
    return np.asarray(out)


cdef inline (double, double) outer_angles(const double* q) noexcept nogil:
    """Return Bunge's φ1 and φ2, from 0 to 2π. Where Φ is 0 or π, φ1 is taken to be 0."""
    cdef double half_sum = atan2(q[2], q[3]), half_difference = atan2(q[1], q[0])
    if fabs(q[0]) + fabs(q[1]) < TIE:
        half_difference = -half_sum
    elif fabs(q[2]) + fabs(q[3]) < TIE:
        half_sum = -half_difference
    return (fmod(half_sum + half_difference + 4 * M_PI + TIE, 2 * M_PI),
            fmod(half_sum - half_difference + 4 * M_PI + TIE, 2 * M_PI))


def reduced(const double[:, ::1] points, const double[:, ::1] group):
    cdef double[:, ::1] out = np.array(points)
    cdef double q[4]
    cdef double least_tilt, first, third, least_first, least_third
    cdef Index i, g
    with nogil:
        for i in range(points.shape[0]):
            least_tilt = 1
            for g in range(group.shape[0]):
                multiply(&points[i, 0], &group[g, 0], q)
                least_tilt = min(least_tilt, q[0] * q[0] + q[1] * q[1])  # sin²(Φ / 2)
            least_first = least_third = 4 * M_PI
            for g in range(group.shape[0]):
                multiply(&points[i, 0], &group[g, 0], q)
                if q[0] * q[0] + q[1] * q[1] < least_tilt + TIE:
                    first, third = outer_angles(q)
                    if third < least_third - TIE or (third < least_third + TIE and first < least_first):
                        least_first, least_third = first, third
                        out[i, 0], out[i, 1], out[i, 2], out[i, 3] = q[0], q[1], q[2], q[3]
    return np.asarray(out)
