"""The small dense systems of local bases, one for each footprint."""

cimport cython
from libcpp.vector cimport vector

from clusters cimport Matrix, Scratch, address_in
from views cimport Index, Profile, profile_view

import numpy as np

ctypedef void Potrf(const char*, const int*, double*, const int*, int*) noexcept nogil
ctypedef void Sytrd(const char*, const int*, double*, const int*, double*, double*, double*, double*,
                    const int*, int*) noexcept nogil

cdef extern from "footprints.hpp" namespace "hpcms" nogil:
    void fill_triangle(const Profile* profile, Matrix columns, double* packed, Matrix out)
    double factor_small(Matrix a)
    void last_row_of_inverse(Matrix factor, double* out)
    void last_column_of_root(const double* diagonal, const double* beside, Index size,
                             const double* shifts, const double* weights, Index count, double* work,
                             double* out)
    void reflect_back(Matrix reflectors, const double* scales, double* x)

cdef enum:
    SMALL = 96  # up to here LAPACK's calls cost more than its blocking gains

# A squared pivot below this, for each point, is mostly rounding.
cdef double NOISE = 4e-16


@cython.final
cdef class LocalSystem:
    """A footprint's matrix, with its own point last. Only the lower triangle is used."""

    cdef Profile phi
    cdef Potrf* potrf
    cdef Sytrd* sytrd
    cdef Scratch columns, packed, matrix, work
    cdef vector[double] ridge

    def __init__(self, profile):
        self.phi = profile_view(profile)
        self.potrf = <Potrf*>address_in("cython_lapack", "dpotrf")
        self.sytrd = <Sytrd*>address_in("cython_lapack", "dsytrd")

    cdef inline void place(self, Index slot, const double* x, double ridge) noexcept nogil:
        cdef Matrix columns = self.columns.all()
        cdef Index k
        for k in range(columns.height):
            columns.row(k)[slot] = x[k]
        self.ridge[slot] = ridge

    cdef Matrix fill(self, double jitter) noexcept nogil:
        cdef Index i, size = self.ridge.size()
        cdef Matrix matrix = self.matrix.all()
        fill_triangle(&self.phi, self.columns.all(), self.packed.all().data, matrix)
        for i in range(size):
            matrix.row(i)[i] += self.ridge[i] + jitter
        return matrix

    cdef double factor(self) noexcept nogil:
        """By Cholesky's method, with as little added to the diagonal as it takes. Returns that."""
        cdef double jitter = 0, floor = NOISE * self.ridge.size()
        while not self.least_pivot(self.fill(jitter)) > floor and jitter < 1:
            jitter = max(30 * jitter, 10 * floor)
        return jitter

    cdef double least_pivot(self, Matrix matrix) noexcept nogil:
        cdef int failure = 0, i, size = matrix.height
        cdef double least = 1
        if size <= SMALL:
            return factor_small(matrix)
        self.potrf("U", &size, matrix.data, &size, &failure)
        for i in range(size):
            least = min(least, matrix.row(i)[i] * matrix.row(i)[i])
        return 0 if failure else least

    cdef int inverse_root(self, double jitter, const double[::1] shifts, const double[::1] weights,
                          double* out) except -1 nogil:
        """The last column of A^(-1/2). Reflections that spare that column make A tridiagonal."""
        cdef Matrix matrix = self.fill(jitter)
        cdef int failure = 0, size = matrix.height, room = 32 * size
        cdef Matrix work = self.work.shape(35 + shifts.shape[0], size)
        self.sytrd("U", &size, matrix.data, &size, work.row(0), work.row(1), work.row(2), work.row(3),
                   &room, &failure)
        last_column_of_root(work.row(0), work.row(1), size, &shifts[0], &weights[0], shifts.shape[0],
                            work.row(3), out)
        reflect_back(matrix, work.row(2), out)
        return 0


def solve(object profile, const double[:, ::1] targets, const double[::1] own_ridge,
          const double[:, ::1] points, const double[::1] ridge, const Index[::1] starts,
          const Index[::1] members, const double[::1] shifts, const double[::1] weights):
    cdef LocalSystem system = LocalSystem(profile)
    cdef Index i, j, size, count = targets.shape[0]
    cdef double[::1] out = np.empty(members.shape[0] + count), jitters = np.empty(count)
    with nogil:
        for i in range(count):
            size = starts[i + 1] - starts[i] + 1
            system.ridge.resize(size)
            system.columns.shape(targets.shape[1], size)
            system.matrix.shape(size, size)
            system.packed.shape(size + 1, size)
            for j in range(size - 1):
                system.place(j, &points[members[starts[i] + j], 0], ridge[members[starts[i] + j]])
            system.place(size - 1, &targets[i, 0], own_ridge[i])
            jitters[i] = system.factor()
            if shifts.shape[0]:
                system.inverse_root(jitters[i], shifts, weights, &out[starts[i] + i])
            else:
                last_row_of_inverse(system.matrix.all(), &out[starts[i] + i])
    return np.asarray(out), np.asarray(jitters)
