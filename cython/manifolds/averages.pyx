"""The weights of quasi-interpolation, and weighted means of numbers, unit vectors and SPD matrices.

See Sharon, Sherbu Cohen and Wendland, "On multiscale quasi-interpolation of scattered scalar- and
manifold-valued functions": (6) gives the weights of moving least squares, and (15) the Karcher
mean.
"""

from libc.math cimport lround, sqrt

from common.views cimport Index

import numpy as np


cdef extern from "quasi/mls_weights.hpp" namespace "hpcms" nogil:
    ctypedef struct Stencils:
        Index count
        const Index* begins
        const Index* ends
        const Index* columns
        const double* weights

    ctypedef struct Weighting:
        int dim, degree
        double growth, full_weight, flatness, reach, support

    Index weigh_rows(Weighting options, Stencils rows, const double* targets, const double* points,
                     double* weights, double* shares, const double* radial, double* gradients,
                     Index stride) except +
    void add_shepard(const double* sums, Index count, Index width, double full_weight, double* out)
    void sum_rows(Stencils rows, const double* values, Index width, double* out)

cdef extern from "manifolds/sphere_means.hpp" namespace "hpcms" nogil:
    cppclass Convergence:
        Index steps, unconverged

    Convergence sphere_means(Stencils rows, const double* points, int width, bint is_projective,
                        Index most_steps, double tolerance, double* means) except +
    void transport_on_sphere(Stencils rows, const double* bases, const double* pairs, int width,
                             double* out)
    void multiply_quaternions(const double* a, const double* b, Index count, double* out)

cdef extern from "manifolds/matrix_functions.hpp" namespace "hpcms" nogil:
    void map_matrices(int function, const double* matrices, Index count, int n,
                      double* out) except +
    void add_logarithms(Stencils rows, const double* factors, const double* points, int n,
                        double* log_sums, double* curvatures) except +
    void multiply_matrices(const double* a, const double* b, bint transposes, Index count, int n,
                           double* out)


cdef Stencils stencils_view(object stencils) except *:
    cdef const Index[::1] begins = stencils.begins, ends = stencils.ends, columns = stencils.columns
    cdef const double[::1] weights = stencils.weights
    return Stencils(begins.shape[0], &begins[0], &ends[0], &columns[0], &weights[0])


cdef inline int matrix_order(const double[:, ::1] matrices) noexcept nogil:
    return lround(sqrt(matrices.shape[1]))


def weigh(object stencils, const double[:, ::1] targets, const double[:, ::1] points, int degree,
          double growth, double full_weight, double flatness, double reach, double support,
          const double[::1] radial):
    cdef Stencils rows = stencils_view(stencils)
    cdef Weighting options = Weighting(points.shape[1], degree, growth, full_weight, flatness, reach,
                                       support)
    cdef double[::1] weights = stencils.weights, shares = np.empty(rows.count)
    cdef double[:, ::1] gradients = np.zeros((options.dim, radial.shape[0]))
    cdef Index lowered
    with nogil:
        lowered = weigh_rows(options, rows, &targets[0, 0], &points[0, 0], &weights[0], &shares[0],
                             &radial[0], &gradients[0, 0] if radial.shape[0] else NULL,
                             radial.shape[0])
    return np.asarray(shares), np.asarray(gradients), lowered


def add_shepard_quotients(const double[:, ::1] sums, double full_weight, double[:, ::1] out):
    with nogil:
        add_shepard(&sums[0, 0], out.shape[0], out.shape[1], full_weight, &out[0, 0])


def weighted_sums(object stencils, const double[:, ::1] values):
    cdef Stencils rows = stencils_view(stencils)
    cdef double[:, ::1] out = np.zeros((rows.count, values.shape[1]))
    with nogil:
        sum_rows(rows, &values[0, 0], values.shape[1], &out[0, 0])
    return np.asarray(out)


def means_on_sphere(object stencils, const double[:, ::1] points, bint is_projective,
                    Index most_steps, double tolerance):
    cdef Stencils rows = stencils_view(stencils)
    cdef double[:, ::1] means = np.empty((rows.count, points.shape[1]))
    cdef Convergence convergence
    with nogil:
        convergence = sphere_means(rows, &points[0, 0], points.shape[1], is_projective, most_steps,
                              tolerance, &means[0, 0])
    return np.asarray(means), convergence.steps, convergence.unconverged


def parallel_transport(object stencils, const double[:, ::1] bases, const double[:, ::1] pairs):
    cdef Stencils rows = stencils_view(stencils)
    cdef double[:, ::1] out = np.empty((len(stencils.columns), bases.shape[1]))
    with nogil:
        transport_on_sphere(rows, &bases[0, 0], &pairs[0, 0], bases.shape[1], &out[0, 0])
    return np.asarray(out)


def quaternion_products(const double[:, ::1] a, const double[:, ::1] b):
    cdef double[:, ::1] out = np.empty((a.shape[0], 4))
    with nogil:
        multiply_quaternions(&a[0, 0], &b[0, 0], a.shape[0], &out[0, 0])
    return np.asarray(out)


def matrix_functions(int function, const double[:, ::1] matrices):
    cdef double[:, ::1] out = np.zeros((matrices.shape[0], matrices.shape[1]))
    with nogil:
        map_matrices(function, &matrices[0, 0], matrices.shape[0], matrix_order(matrices), &out[0, 0])
    return np.asarray(out)


def matrix_products(const double[:, ::1] a, const double[:, ::1] b, bint transposes=False):
    cdef double[:, ::1] out = np.empty((a.shape[0], a.shape[1]))
    with nogil:
        multiply_matrices(&a[0, 0], &b[0, 0], transposes, a.shape[0], matrix_order(a), &out[0, 0])
    return np.asarray(out)


def weighted_logarithms(object stencils, const double[:, ::1] factors, const double[:, ::1] points):
    cdef Stencils rows = stencils_view(stencils)
    cdef double[:, ::1] log_sums = np.zeros((rows.count, points.shape[1]))
    cdef double[::1] curvatures = np.ones(rows.count)
    with nogil:
        add_logarithms(rows, &factors[0, 0], &points[0, 0], matrix_order(points), &log_sums[0, 0],
                       &curvatures[0])
    return np.asarray(log_sums), np.asarray(curvatures)
