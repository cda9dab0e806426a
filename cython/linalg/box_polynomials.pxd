# Declarations of box_polynomials.hpp, and C views of the Python class `Polynomials`.

from common.dense cimport Matrix
from common.views cimport Index, Profile

cdef extern from "linalg/box_polynomials.hpp" namespace "hpcms" nogil:
    cdef cppclass Polynomials:
        int dim, degree
        Index size
        const Index* exponents
        const double* grid
        Matrix lagrange

    Matrix kernel_block(const Profile* profile, Matrix rows, Matrix columns, Matrix out)


cdef inline Polynomials polynomials_view(object polynomials) except *:
    cdef const Index[:, ::1] exponents = polynomials.exponents
    cdef Polynomials view
    view.size, view.dim, view.degree = exponents.shape[0], exponents.shape[1], polynomials.degree
    view.exponents = &exponents[0, 0]
    return view


cdef inline Polynomials interpolation_view(object polynomials) except *:
    cdef const double[:, ::1] grid = polynomials.grid, lagrange = polynomials.lagrange
    cdef Polynomials view = polynomials_view(polynomials)
    view.grid, view.lagrange = &grid[0, 0], Matrix(&lagrange[0, 0], view.size, view.size)
    return view
