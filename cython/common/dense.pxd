# Declarations of the dense matrices in dense.hpp, and the link to SciPy's BLAS and LAPACK.

from cpython.pycapsule cimport PyCapsule_GetName, PyCapsule_GetPointer
from libcpp.vector cimport vector

from common.views cimport Index

cdef extern from "common/dense.hpp" namespace "hpcms" nogil:
    cdef cppclass Matrix:
        double* data
        Index height, width, stride
        Matrix()
        Matrix(const double* data, Index height, Index width)
        double* row(Index i)
        Matrix rows(Index first, Index count)
        Matrix columns(Index first, Index count)
        Matrix t()
        void clear()
        void assign(Matrix other)
        void assign_transposed(Matrix other)
        void add(Matrix other)
        double sum_of_squares()

    cdef cppclass Scratch:
        Matrix all()
        Matrix shape(Index rows, Index columns) except +
        Matrix append(Index rows) except +
        void drop(Index rows)

    void use_gemm(void* address)
    Matrix multiply(Matrix a, Matrix b, Matrix out)
    Matrix multiply(Matrix a, Matrix b, Matrix out, double beta)


cdef inline vector[Matrix] matrix_views(arrays) except *:
    cdef vector[Matrix] views
    cdef const double[:, ::1] array
    for array in arrays:
        views.push_back(Matrix(&array[0, 0], array.shape[0], array.shape[1]))
    return views


cdef inline void* scipy_routine(str library, str routine) except NULL:
    """Return the address of a routine in SciPy's BLAS or LAPACK, so that the build needs neither.

    Each module links on first use, because SciPy is slow to import.
    """
    from importlib import import_module
    capsule = import_module("scipy.linalg." + library).__pyx_capi__[routine]
    return PyCapsule_GetPointer(capsule, PyCapsule_GetName(capsule))


cdef inline int link_blas() except -1:
    use_gemm(scipy_routine("cython_blas", "dgemm"))
    return 0
