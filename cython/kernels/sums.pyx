"""Values of radial basis functions (RBFs), and their weighted sums by direct summation.

A sum includes the sources within the profile's radius, which a fixed-radius search finds.
"""

from libc.string cimport memcpy
from libcpp.vector cimport vector

from common.views cimport (
    PANEL_WIDTH, Index, Profile, add_panel_products, add_products, add_weighted_sums, apply_profile,
    profile_view, project_slopes, squared_distances,
)

import numpy as np

include "geometry/radius_search.pxi"

cdef extern from "kernels/profiles.hpp":
    const char* VECTOR_INSTRUCTIONS
    int _TABLE_TERMS "hpcms::TABLE_TERMS"
    int _TABLE_BITS "hpcms::TABLE_BITS"

TABLE_TERMS = _TABLE_TERMS
TABLE_BITS = _TABLE_BITS

cdef enum:
    LANES = 4  # doubles in an AVX2 vector
    TILE_SOURCES = 512  # a tile's row takes 4 KiB, and stays in the L1 cache
    TILE_TARGETS = 32  # a tile of values takes 128 KiB, and stays in the L2 cache


def vector_instructions():
    return VECTOR_INSTRUCTIONS.decode()


def evaluate(object profile, double[::1] distances2):
    cdef Profile phi = profile_view(profile)
    with nogil:
        apply_profile(&phi, &distances2[0], distances2.shape[0])


def matrix(object profile, const double[:, ::1] points, const double[:, ::1] columns):
    cdef Profile phi = profile_view(profile)
    cdef Index i, count = columns.shape[1]
    result = np.empty((points.shape[0], count))
    cdef double[:, ::1] out = result
    with nogil:
        for i in range(points.shape[0]):
            fill_row(&phi, points.shape[1], &points[i, 0], &columns[0, 0], count, count, False, &out[i, 0])
    return result


def add_values(object targets, object sources, object profile, const double[:, ::1] coefficients,
               double[:, ::1] out):
    cdef RadiusSearch search = RadiusSearch(targets, sources, profile.radius)
    cdef Profile phi = profile_view(profile)
    with nogil:
        if coefficients.shape[1] == 1 and search.targets.dim <= 3:
            add_one_column(search, &phi, &coefficients[0, 0], &out[0, 0])
        else:
            add_tiles(search, &phi, coefficients, False, &out[0, 0])


def add_gradients(object targets, object sources, object slope, const double[:, ::1] coefficients,
                  double[:, :, ::1] out):
    cdef RadiusSearch search = RadiusSearch(targets, sources, slope.radius)
    cdef Profile phi = profile_view(slope)
    with nogil:
        add_tiles(search, &phi, coefficients, True, &out[0, 0, 0])


cdef int add_one_column(RadiusSearch search, const Profile* phi, const double* coefficients,
                        double* out) except -1 nogil:
    """Add the sums for one column of coefficients, in a fused loop that stores no kernel values."""
    cdef vector[double] weights
    cdef int k, dim = search.targets.dim
    cdef Index j, padded
    while search.advance():
        weights.resize(search.stride)
        for j in range(search.count):
            weights[j] = coefficients[search.indices[j]]
        # Copies of a source with weight zero fill the last vector, so no scalar loop is needed.
        padded = (search.count + LANES - 1) // LANES * LANES
        for j in range(search.count, padded):
            weights[j] = 0
            for k in range(dim):
                search.columns[k * search.stride + j] = search.columns[k * search.stride]
        add_weighted_sums(phi, dim, search.targets.points + search.begin * dim,
                          search.end - search.begin, search.columns.data(), search.stride, padded,
                          weights.data(), out + search.begin)
    return 0


cdef int add_tiles(RadiusSearch search, const Profile* phi, const double[:, ::1] coefficients,
                   bint gradient, double* out) except -1 nogil:
    """Evaluate the kernel on a tile of targets and sources once, and use it for every column."""
    cdef int dim = search.targets.dim
    cdef Index rows_each = dim if gradient else 1, width = coefficients.shape[1]
    cdef Index first_target, first_source, targets, sources, j
    cdef vector[double] tile
    tile.resize(TILE_TARGETS * rows_each * TILE_SOURCES)
    while search.advance():
        for first_source from 0 <= first_source < search.count by TILE_SOURCES:
            sources = min(TILE_SOURCES, search.count - first_source)
            for first_target from search.begin <= first_target < search.end by TILE_TARGETS:
                targets = min(TILE_TARGETS, search.end - first_target)
                for j in range(targets):
                    fill_row(phi, dim, search.targets.points + (first_target + j) * dim,
                             &search.columns[first_source], search.stride, sources, gradient,
                             &tile[j * rows_each * sources])
                apply_tile(tile.data(), targets * rows_each, sources, &search.indices[first_source],
                           &coefficients[0, 0], width, out + first_target * rows_each * width)
    return 0


cdef inline void apply_tile(const double* tile, Index rows, Index count, const Index* sources,
                            const double* coefficients, Index width, double* out) noexcept nogil:
    """Add tile @ coefficients[sources] to `out`, by panels of columns and then column by column."""
    cdef double panel[TILE_SOURCES * PANEL_WIDTH]
    cdef Index column, j, in_panels = width - width % PANEL_WIDTH
    for column from 0 <= column < in_panels by PANEL_WIDTH:
        for j in range(count):
            memcpy(panel + j * PANEL_WIDTH, coefficients + sources[j] * width + column,
                   PANEL_WIDTH * sizeof(double))
        add_panel_products(tile, rows, count, panel, out + column, width)
    for column in range(in_panels, width):
        for j in range(count):
            panel[j] = coefficients[sources[j] * width + column]
        add_products(tile, rows, count, panel, out + column, width)


cdef inline void fill_row(const Profile* phi, int dim, const double* x, const double* columns,
                          Index stride, Index count, bint gradient, double* row) noexcept nogil:
    """Write one target's row of kernel values, or its row of derivatives for each axis."""
    cdef double distances2[TILE_SOURCES]
    cdef double slopes[TILE_SOURCES]
    if gradient:
        squared_distances(dim, x, columns, stride, count, distances2)
        memcpy(slopes, distances2, count * sizeof(double))
        apply_profile(phi, slopes, count)
        project_slopes(dim, x, columns, stride, count, distances2, slopes, row)
    else:
        squared_distances(dim, x, columns, stride, count, row)
        apply_profile(phi, row, count)
