"""The small dense systems of localised bases, one for each footprint.

Harbrecht, Kempf and Multerer, "On quasi-localized dual pairs in reproducing kernel Hilbert spaces",
Section 4.2, give both forms: Lᵀ x = e with the Cholesky factor L of the footprint's matrix A, and
A^(1/2) x = e, which is their equation (18). With footprints of earlier points, the first gives a
column of the sparse inverse Cholesky factor of the Vecchia approximation.
"""

cimport cython
from libcpp.vector cimport vector

from common.dense cimport Matrix, Scratch, scipy_routine
from common.views cimport Index, Profile, profile_view

import numpy as np

ctypedef void Potrf(const char*, const int*, double*, const int*, int*) noexcept nogil
ctypedef void Sytrd(const char*, const int*, double*, const int*, double*, double*, double*, double*,
                    const int*, int*) noexcept nogil

cdef extern from "linalg/footprint_systems.hpp" namespace "hpcms" nogil:
    void fill_triangle(const Profile* profile, Matrix columns, double* packed, Matrix out)
    double cholesky_small(Matrix a)
    void last_row_of_inverse(Matrix factor, double* out)
    void solve_shifted(const double* diagonal, const double* lower, Index size,
                       const double* shifts, const double* weights, Index count, double* work,
                       double* out)
    void apply_reflectors(Matrix reflectors, const double* scales, double* x)

cdef enum:
    SYTRD_BLOCK = 32  # the block size for which dsytrd gets workspace: LAPACK's default
    SMALL_MATRIX = 96  # up to this size, LAPACK's call overhead outweighs the gain from its blocking

# A squared pivot below this (about 2 eps) times the matrix's size is mostly rounding error.
cdef double PIVOT_NOISE = 4e-16


@cython.final
cdef class LocalSystem:
    """The kernel matrix of a footprint, with the footprint's own point last.

    Only the lower triangle is used. `ridge` holds the nugget, or ridge parameter, of each point.
    """

    cdef Profile phi
    cdef Potrf* potrf
    cdef Sytrd* sytrd
    cdef Scratch columns, packed, matrix, work
    cdef vector[double] ridge

    def __init__(self, profile):
        self.phi = profile_view(profile)
        self.potrf = <Potrf*>scipy_routine("cython_lapack", "dpotrf")
        self.sytrd = <Sytrd*>scipy_routine("cython_lapack", "dsytrd")

    cdef int resize(self, Index dim, Index size) except -1 nogil:
        self.ridge.resize(size)
        self.columns.shape(dim, size)
        self.matrix.shape(size, size)
        self.packed.shape(size + 1, size)
        return 0

    cdef inline void set_point(self, Index slot, const double* x, double ridge) noexcept nogil:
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
        """Compute the Cholesky factor, and return the jitter that the diagonal needed for that.

        The jitter starts a digit above the rounding level. It grows by a factor of 30, which trades
        the number of attempts against an excess of jitter.
        """
        cdef double jitter = 0, floor = PIVOT_NOISE * self.ridge.size()
        while not self.cholesky(self.fill(jitter)) > floor and jitter < 1:
            jitter = max(30 * jitter, 10 * floor)
        return jitter

    cdef double cholesky(self, Matrix matrix) noexcept nogil:
        """Factor the matrix in place, and return its least squared pivot: ≤ 0 on failure."""
        cdef int info = 0, i, size = matrix.height
        cdef double least = 1
        if size <= SMALL_MATRIX:
            return cholesky_small(matrix)
        self.potrf("U", &size, matrix.data, &size, &info)
        for i in range(size):
            least = min(least, matrix.row(i)[i] * matrix.row(i)[i])
        return 0 if info else least

    cdef int inverse_root(self, double jitter, const double[::1] shifts, const double[::1] weights,
                          double* out) except -1 nogil:
        """Write the last column of A^(-1/2), from the rational approximation Σ w (A + s)⁻¹.

        Householder reflections that leave the last unit vector unchanged make A tridiagonal first.
        """
        cdef Matrix matrix = self.fill(jitter)
        cdef int info = 0, size = matrix.height, lwork = SYTRD_BLOCK * size
        cdef Matrix work = self.work.shape(3 + SYTRD_BLOCK + shifts.shape[0], size)
        self.sytrd("U", &size, matrix.data, &size, work.row(0), work.row(1), work.row(2), work.row(3),
                   &lwork, &info)
        solve_shifted(work.row(0), work.row(1), size, &shifts[0], &weights[0], shifts.shape[0],
                      work.row(3), out)
        apply_reflectors(matrix, work.row(2), out)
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
            system.resize(targets.shape[1], size)
            for j in range(size - 1):
                system.set_point(j, &points[members[starts[i] + j], 0], ridge[members[starts[i] + j]])
            system.set_point(size - 1, &targets[i, 0], own_ridge[i])
            jitters[i] = system.factor()
            if shifts.shape[0]:
                system.inverse_root(jitters[i], shifts, weights, &out[starts[i] + i])
            else:
                last_row_of_inverse(system.matrix.all(), &out[starts[i] + i])
    return np.asarray(out), np.asarray(jitters)


def krige(object profile, const double[:, ::1] targets, const double[:, ::1] points,
          const double[::1] ridge, const double[:, ::1] table, const Index[::1] starts,
          const Index[::1] members):
    cdef LocalSystem system = LocalSystem(profile)
    cdef Index i, j, k, size, row, count = targets.shape[0], width = table.shape[1]
    cdef double[:, ::1] predictions = np.zeros((count, width))
    cdef double[::1] variances = np.empty(count)
    cdef double jitter, deviation
    cdef double* basis
    with nogil:
        for i in range(count):
            size = starts[i + 1] - starts[i] + 1
            system.resize(targets.shape[1], size)
            for j in range(size - 1):
                row = members[starts[i] + j]
                system.set_point(j, &points[row, 0], ridge[row])
            # The target's own nugget of 1 keeps the last pivot positive, and is taken off again.
            system.set_point(size - 1, &targets[i, 0], 1)
            jitter = system.factor()
            deviation = system.matrix.all().row(size - 1)[size - 1]
            variances[i] = max(deviation * deviation - 1 - jitter, 0)
            basis = system.work.shape(1, size).data
            last_row_of_inverse(system.matrix.all(), basis)
            for j in range(size - 1):
                row = members[starts[i] + j]
                for k in range(width):
                    predictions[i, k] -= deviation * basis[j] * table[row, k]
    return np.asarray(predictions), np.asarray(variances)
