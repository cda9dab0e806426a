"""The assembly of half of a kernel matrix in samplet coordinates, and the store of its entries.

compressor.hpp has the traversal, and strips.hpp the format. The arithmetic has the precision of the
bases' transforms.
"""

cimport cython
from cython.operator cimport dereference
from libc.stdint cimport int32_t, int64_t, uint8_t, uint32_t
from libcpp.memory cimport unique_ptr
from libcpp.vector cimport vector

from common.views cimport ColumnIndex, Index, Profile, profile_view
from linalg.box_polynomials cimport Polynomials, interpolation_view
from samplets.clusters cimport (
    Clusters, Ragged, TwoScale, address_of, clusters_view, ragged_view, two_scale_view,
)

import numpy as np

cdef extern from "samplets/compressor.hpp" namespace "hpcms" nogil:
    Index line_operations
    void limit_vectors(int size)
    enum:
        QUANTA_IN_FLOOR "hpcms::QUANTA"
        PANEL
        SPREAD "hpcms::StripStore::SPREAD"

    cdef cppclass StripStore:
        double squares, dropped
        Index bytes, entries
        vector[Index] histogram
        StripStore(double floor, Index limit, Index first_row, Index diagonal_column,
                   double* diagonal) except +
        void add_dense(Index row, const uint32_t* columns, double* values, Index lines,
                       Index rows) except +
        void sift(int least, uint8_t* is_used) except +
        void renumber(const uint32_t* new_columns)
        void multiply(Index width, const double* x_rows, const double* x_columns, double* y_rows,
                      double* y_columns)
        void count_rows(Index* counts)
        void copy_rows[Column](const Index* numbers, Index* ends, Index height, Column* columns,
                               double* values) except +

    ctypedef struct BlockTree:
        Clusters rows, columns
        const double* row_sizes2
        const double* column_sizes2
        double ratio2, radius2
        int has_edge, takes_ties

    cdef cppclass SharedRows:
        Index node
        vector[uint32_t] numbers
        vector[double] values

    cdef cppclass Assembly:
        BlockTree blocks
        TwoScale row_basis, column_basis
        Ragged weights
        Polynomials space
        Profile phi
        Index column_nodes, annihilated, first_point, last_point

    void assemble_rows(bint is_single, const Assembly& assembly, StripStore& store,
                       vector[SharedRows]& shared) except +

QUANTA, PANEL_WIDTH = QUANTA_IN_FLOOR, PANEL


def operations_so_far():
    return line_operations


def allow_vectors(int size):
    limit_vectors(size)


@cython.final
cdef class RowStore:
    cdef unique_ptr[StripStore] store
    cdef readonly object diagonal

    def __init__(self, double floor, Index limit, rows, diagonal_column):
        cdef double* diagonal = NULL
        if diagonal_column is not None:
            self.diagonal = np.zeros(len(rows))
            diagonal = <double*>address_of(self.diagonal)
        self.store.reset(new StripStore(floor, limit, rows.start, diagonal_column or 0, diagonal))

    @property
    def squares(self):
        return self.store.get().squares

    @property
    def dropped(self):
        return self.store.get().dropped

    @property
    def nbytes(self):
        return self.store.get().bytes

    @property
    def entries(self):
        return self.store.get().entries

    @property
    def histogram(self):
        return np.array(self.store.get().histogram, np.intp)[:-SPREAD]

    def add(self, Index row, const uint32_t[::1] columns, double[:, ::1] lines):
        self.store.get().add_dense(row, &columns[0], &lines[0, 0], lines.shape[0], lines.shape[1])

    def sift(self, int least, uint8_t[::1] is_used):
        with nogil:
            self.store.get().sift(least, &is_used[0])

    def renumber(self, const uint32_t[::1] new_columns):
        with nogil:
            self.store.get().renumber(&new_columns[0])

    def multiply(self, const double[:, ::1] x_rows, const double[:, ::1] x_columns,
                 double[:, ::1] y_rows, double[:, ::1] y_columns):
        cdef bint is_direct = x_columns is not None, is_transposed = x_rows is not None
        with nogil:
            self.store.get().multiply(
                x_columns.shape[1] if is_direct else x_rows.shape[1],
                &x_rows[0, 0] if is_transposed else NULL, &x_columns[0, 0] if is_direct else NULL,
                &y_rows[0, 0] if is_direct else NULL, &y_columns[0, 0] if is_transposed else NULL)

    def count_rows(self, Index[::1] counts):
        with nogil:
            self.store.get().count_rows(&counts[0])

    def copy_rows(self, const Index[::1] numbers, Index[::1] ends, ColumnIndex[::1] columns,
                  double[::1] values):
        with nogil:
            self.store.get().copy_rows(&numbers[0], &ends[0], ends.shape[0], &columns[0],
                                       &values[0])


def fill(RowStore store, rows, row_basis, columns, column_basis, weights, polynomials, profile,
         double admissibility, bint has_edge, bint takes_ties):
    cdef const double[::1] row_sizes2 = squared_sizes(rows), column_sizes2 = squared_sizes(columns)
    cdef bint is_single = weights.values.dtype == np.float32
    cdef Assembly task
    cdef vector[SharedRows] shared
    task.phi = profile_view(profile)
    task.blocks = BlockTree(clusters_view(rows), clusters_view(columns), &row_sizes2[0],
                            &column_sizes2[0], admissibility ** 2, task.phi.radius2, has_edge,
                            takes_ties)
    task.row_basis, task.column_basis = two_scale_view(row_basis), two_scale_view(column_basis)
    task.weights, task.space = ragged_view(weights), interpolation_view(polynomials)
    task.column_nodes, task.annihilated = len(columns.nodes), row_basis.annihilated
    task.first_point, task.last_point = rows.tree.first, rows.tree.first + len(rows.tree.local)
    with nogil:
        assemble_rows(is_single, task, dereference(store.store), shared)
    return [(shared[i].node, np.array(shared[i].numbers, np.uint32), np.array(shared[i].values))
            for i in range(shared.size())]


cdef object squared_sizes(tree):
    sizes2 = np.square(tree.boxes[:, 1] - tree.boxes[:, 0]).sum(axis=1)
    sizes2[tree.root] = np.inf
    return sizes2
