"""The stencils of a transfer between two point sets: their weights, and products with them."""

from libc.stdint cimport int32_t, uint64_t
from libcpp.vector cimport vector

from common.views cimport Index

import numpy as np


cdef extern from "transfer/stencil_weights.hpp" namespace "hpcms" nogil:
    cdef struct StencilInput:
        int dim, degree, mesh_tangents
        bint is_convex
        double most_amplification
        const Index* usual_sizes
        Index count
        const double* targets
        const double* metrics
        const Index* starts
        const Index* members
        const double* points
        const Index* numbers

    cdef struct StencilOutput:
        Index* starts
        Index* sites
        double* weights
        Index* degrees
        Index* tangents
        Index* nearest
        Index* is_slab
        double* amplifications
        double* distances
        double* spreads
        double* defects

    void build_stencils(const StencilInput& given, const StencilOutput& out) except +

cdef extern from "transfer/row_products.hpp" namespace "hpcms" nogil:
    cdef struct RowBlock:
        Index count
        const Index* rows
        const Index* starts
        const int32_t* columns
        const double* weights

    void multiply_block(const RowBlock& block, const double* x, Index width, double* out)
    void add_transposed_block(const RowBlock& block, const double* y, Index width, double* out)


def weigh(footprints, const Index[::1] numbers, const double[:, :, ::1] metrics, int degree,
          int mesh_tangents, bint is_convex, double most_amplification, const Index[::1] usual_sizes):
    cdef const double[:, ::1] targets = footprints.targets, points = footprints.halo.points.points
    cdef const Index[::1] neighbour_starts = footprints.starts, members = footprints.members
    cdef Index count = targets.shape[0]
    cdef Index[::1] starts = np.empty(count + 1, np.intp), sites = np.empty_like(members)
    cdef double[::1] weights = np.empty(members.shape[0])
    cdef Index[:, ::1] integers = np.empty((4, count), np.intp)
    cdef double[:, ::1] reals = np.empty((3, count)), defects = np.empty_like(targets)
    cdef StencilInput given = StencilInput(
        targets.shape[1], degree, mesh_tangents, is_convex, most_amplification, &usual_sizes[0],
        count, &targets[0, 0], NULL, &neighbour_starts[0], &members[0], &points[0, 0], &numbers[0])
    if metrics is not None:
        given.metrics = &metrics[0, 0, 0]
    with nogil:
        build_stencils(given, StencilOutput(
            &starts[0], &sites[0], &weights[0], &integers[0, 0], &integers[1, 0], &integers[2, 0],
            &integers[3, 0], &reals[0, 0], &reals[1, 0], &reals[2, 0], &defects[0, 0]))
    entries = np.asarray(sites)[:starts[count]], np.asarray(weights)[:starts[count]]
    return (np.asarray(starts), *entries), np.asarray(integers), np.asarray(reals), np.asarray(defects)


def renumber(const Index[::1] numbers):
    cdef int32_t[::1] places = np.empty(numbers.shape[0], np.int32)
    cdef vector[Index] distinct
    cdef vector[int32_t] table = vector[int32_t](1024, -1)
    cdef Index i, j
    cdef size_t slot
    with nogil:
        for i in range(numbers.shape[0]):
            slot = find_slot(table, distinct, numbers[i])
            if table[slot] >= 0:
                places[i] = table[slot]
                continue
            places[i] = table[slot] = distinct.size()
            distinct.push_back(numbers[i])
            if 4 * distinct.size() > table.size():  # a sparse table has few collisions
                table.assign(4 * table.size(), -1)
                for j in range(<Index>distinct.size()):
                    table[find_slot(table, distinct, distinct[j])] = j
    cdef Index[::1] found = np.empty(distinct.size(), np.intp)
    for j in range(found.shape[0]):
        found[j] = distinct[j]
    return np.asarray(found), np.asarray(places)


cdef inline size_t find_slot(const vector[int32_t]& table, const vector[Index]& distinct,
                             Index number) noexcept nogil:
    """Return the number's slot in a hash table with linear probing, or the free one for it."""
    cdef size_t mask = table.size() - 1
    cdef size_t slot = (<uint64_t>number * <uint64_t>0x9E3779B97F4A7C15ULL >> 32) & mask  # 2⁶⁴ / φ
    while table[slot] >= 0 and distinct[table[slot]] != number:
        slot = (slot + 1) & mask
    return slot


cdef RowBlock block_view(block) except *:
    cdef const Index[::1] rows = block.rows, starts = block.starts
    cdef const int32_t[::1] columns = block.columns
    cdef const double[::1] weights = block.weights
    return RowBlock(rows.shape[0], &rows[0], &starts[0], &columns[0], &weights[0])


def multiply(block, const double[:, ::1] x, double[:, ::1] out):
    cdef RowBlock view = block_view(block)
    with nogil:
        multiply_block(view, &x[0, 0], x.shape[1], &out[0, 0])


def add_transposed(block, const double[:, ::1] y, double[:, ::1] out):
    cdef RowBlock view = block_view(block)
    with nogil:
        add_transposed_block(view, &y[0, 0], y.shape[1], &out[0, 0])
