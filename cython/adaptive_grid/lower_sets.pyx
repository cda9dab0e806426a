"""The index set of a dimension-adaptive sparse grid, and triangular maps along its grid lines."""

cimport cython
from libcpp.vector cimport vector

from common.dense cimport Matrix, matrix_views
from common.views cimport Index

import numpy as np

cdef extern from "adaptive_grid/lower_set.hpp" namespace "hpcms" nogil:
    cdef struct Edge:
        int axis, level, parent, root, line

    cdef cppclass CompiledSet "hpcms::LowerSet":
        vector[vector[Edge]] members
        CompiledSet(Index dim) except +
        Index size()
        bint add(Index parent, Index axis) except +
        void raise_to_predictions(Index count, double* sizes, Matrix decays, const double* slack)
        void grow(Index count, vector[double]& sizes, Matrix decays, double level_cost) except +
        void repair(const vector[Index]& failed, Index count, vector[double]& sizes, Matrix decays,
                    double worth) except +
        void add_column(Index member, Index stop, const Matrix* matrices, vector[Index]& rows,
                        vector[double]& entries) except +

    cdef enum LineOperation "hpcms::LineOperation":
        pass

    void transform_lines(LineOperation operation, const Matrix* matrices, Index count,
                         const Index* axes, const Index* starts, const Index* members, Matrix values)


cdef vector[double] copied(const double[::1] numbers) except *:
    cdef vector[double] copy
    copy.assign(&numbers[0], &numbers[0] + numbers.shape[0])
    return copy


@cython.final
cdef class LowerSet:
    cdef CompiledSet* indices

    def __cinit__(self, Index dim):
        self.indices = new CompiledSet(dim)

    def __dealloc__(self):
        del self.indices

    def __len__(self):
        return self.indices.size()

    def add(self, Index parent, Index axis):
        return self.indices.add(parent, axis)

    def raise_to_predictions(self, double[::1] sizes, decays, const double[::1] slack):
        self.indices.raise_to_predictions(sizes.shape[0], &sizes[0], matrix_views([decays])[0],
                                          &slack[0])

    def grow(self, Index count, const double[::1] sizes, decays, double level_cost):
        cdef vector[double] grown = copied(sizes)
        self.indices.grow(count, grown, matrix_views([decays])[0], level_cost)
        return np.array(<double[:grown.size()]>grown.data())

    def repair(self, vector[Index] failed, Index count, const double[::1] sizes, decays,
               double worth):
        cdef vector[double] grown = copied(sizes)
        self.indices.repair(failed, count, grown, matrix_views([decays])[0], worth)
        return np.array(<double[:grown.size()]>grown.data())

    def edges(self, Index first):
        cdef Index member, count = 0
        cdef Edge edge
        for member in range(first, self.indices.size()):
            count += self.indices.members[member].size()
        cdef Index[:, ::1] out = np.empty((6, count), np.intp)
        count = 0
        for member in range(first, self.indices.size()):
            for edge in self.indices.members[member]:
                out[0, count], out[1, count], out[2, count] = member, edge.axis, edge.level
                out[3, count], out[4, count], out[5, count] = edge.parent, edge.root, edge.line
                count += 1
        return np.asarray(out)

    def columns(self, const Index[::1] members, Index stop, matrices):
        cdef vector[Matrix] by_axis = matrix_views(matrices)
        cdef vector[Index] rows
        cdef vector[double] entries
        cdef Index[::1] starts = np.zeros(members.shape[0] + 1, np.intp)
        cdef Index column
        with nogil:
            for column in range(members.shape[0]):
                self.indices.add_column(members[column], stop, by_axis.data(), rows, entries)
                starts[column + 1] = rows.size()
        return (np.array(<double[:entries.size()]>entries.data()),
                np.array(<Index[:rows.size()]>rows.data()), np.asarray(starts))


def transform(int operation, matrices, const Index[::1] axes, const Index[::1] starts,
              const Index[::1] members, double[:, ::1] values):
    """Work on a strip of the columns at a time, which stays in cache from one axis to the next."""
    cdef vector[Matrix] by_axis = matrix_views(matrices)
    cdef Matrix whole = Matrix(&values[0, 0], values.shape[0], values.shape[1])
    cdef Index first
    with nogil:
        for first in range(0, whole.width, 64):
            transform_lines(<LineOperation>operation, by_axis.data(), axes.shape[0], &axes[0],
                            &starts[0], &members[0], whole.columns(first, min(64, whole.width - first)))


def spread_down(const Index[::1] members, const Index[::1] parents, double[::1] sizes):
    cdef Index edge
    with nogil:
        for edge in range(members.shape[0] - 1, -1, -1):
            sizes[parents[edge]] = max(sizes[parents[edge]], sizes[members[edge]])
