// The innermost loops over points.
//
// "Rows" hold one point after another (array of structures). "Columns" hold one coordinate after another,
// `stride` apart (structure of arrays), so that a loop over the points vectorises.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <limits>

#include "common/dispatch.hpp"

namespace hpcms {

// Computes the bounding box. A box is stored as its lower corner followed by its upper corner.
inline void bound_rows(int dim, const double* rows, Index count, double* box) {
    for (int k = 0; k < dim; ++k) {
        double lower = std::numeric_limits<double>::infinity(), upper = -lower;
#pragma omp simd reduction(min : lower) reduction(max : upper)
        for (Index i = 0; i < count; ++i) {
            const double x = rows[i * dim + k];
            lower = x < lower ? x : lower;
            upper = x > upper ? x : upper;
        }
        box[k] = lower;
        box[dim + k] = upper;
    }
}

// Moves the rows below the plane to the front and counts them. Every row is swapped, needed or
// not: that is cheaper than a branch that fails half the time.
VECTORISED Index partition_rows(int dimension, double* rows, Index* order, Index count, int axis,
                                double plane) {
    return with_dimension(dimension, [=](auto dim) {
        Index front = 0;
        for (Index i = 0; i < count; ++i) {
            const bool below = rows[i * dim + axis] < plane;
            for (int k = 0; k < dim; ++k) std::swap(rows[i * dim + k], rows[front * dim + k]);
            std::swap(order[i], order[front]);
            front += below;
        }
        return front;
    });
}

template <class Dim>
inline double squared_gap(Dim dim, const double* lower, const double* upper,
                          const double* other_lower, const double* other_upper) {
    double sum = 0;
    for (int k = 0; k < dim; ++k) {
        const double gap = std::max(std::max(lower[k] - other_upper[k], other_lower[k] - upper[k]), 0.0);
        sum += gap * gap;
    }
    return sum;
}

inline double box_gap2(int dimension, const double* a, const double* b) {
    return with_dimension(dimension, [=](auto dim) { return squared_gap(dim, a, a + dim, b, b + dim); });
}

inline double point_gap2(int dimension, const double* x, const double* box) {
    return with_dimension(dimension, [=](auto dim) { return squared_gap(dim, x, x, box, box + dim); });
}

// Returns |M (y - x)|² for the square matrix M.
inline double mapped_distance2(int dimension, const double* metric, const double* x, const double* y) {
    return with_dimension(dimension, [=](auto dim) {
        double sum = 0;
        for (int row = 0; row < dim; ++row) {
            double mapped = 0;
            for (int k = 0; k < dim; ++k) mapped += metric[row * dim + k] * (y[k] - x[k]);
            sum += mapped * mapped;
        }
        return sum;
    });
}

// Replaces M by the factor R of its QR factorisation with column pivoting, which measures the same distances.
// Its rows fall in size, so that the later ones bound a box along the long axes of the unit ball too.
inline void grade_rows(int dim, double* metric) {
    for (int row = 0; row + 1 < dim; ++row) {
        int pivot = 0;
        double largest2 = 0;
        for (int k = 0; k < dim; ++k) {
            double norm2 = 0;
            for (int i = row; i < dim; ++i) norm2 += metric[i * dim + k] * metric[i * dim + k];
            if (norm2 > largest2) pivot = k, largest2 = norm2;
        }
        for (double *upper = metric + row * dim, *lower = upper + dim; lower < metric + dim * dim; lower += dim) {
            const double length = std::hypot(upper[pivot], lower[pivot]);
            if (!(length > 0)) continue;
            const double cosine = upper[pivot] / length, sine = lower[pivot] / length;  // a Givens rotation
            for (int k = 0; k < dim; ++k) {
                const double old = upper[k];
                upper[k] = cosine * old + sine * lower[k], lower[k] = cosine * lower[k] - sine * old;
            }
        }
    }
}

// Returns a lower bound of |M (y - x)|² over the points y of a box, by interval arithmetic.
inline double mapped_gap2(int dimension, const double* metric, const double* x, const double* box) {
    return with_dimension(dimension, [=](auto dim) {
        double sum = 0;
        for (int row = 0; row < dim; ++row) {
            double least = 0, most = 0;
            for (int k = 0; k < dim; ++k) {
                const double a = metric[row * dim + k] * (box[k] - x[k]);
                const double b = metric[row * dim + k] * (box[dim + k] - x[k]);
                least += std::min(a, b), most += std::max(a, b);
            }
            const double gap = std::max(std::max(least, -most), 0.0);
            sum += gap * gap;
        }
        return sum * (1 - 1e-9);  // these sums round differently from those of the distance
    });
}

// Copies the rows in [begin, end) that lie within the radius of the box to columns, and counts them.
VECTORISED Index gather_near_box(int dimension, const double* __restrict rows, Index begin, Index end,
                                 const double* __restrict box, double radius2,
                                 double* __restrict columns, Index stride, Index* __restrict indices) {
    return with_dimension(dimension, [=](auto dim) {
        Index count = 0;
        for (Index i = begin; i < end; ++i) {
            const double* x = rows + i * dim;
            for (int k = 0; k < dim; ++k) columns[k * stride + count] = x[k];
            indices[count] = i;
            count += squared_gap(dim, x, x, box, box + dim) < radius2;
        }
        return count;
    });
}

template <class Dim>
inline double squared_distance(Dim dim, const double* x, const double* column, Index stride) {
    double sum = (x[0] - column[0]) * (x[0] - column[0]);
    for (int k = 1; k < dim; ++k) sum += (x[k] - column[k * stride]) * (x[k] - column[k * stride]);
    return sum;
}

VECTORISED void squared_distances(int dimension, const double* x, const double* columns, Index stride,
                                  Index count, double* out) {
    const int leading = std::min(dimension, 3);
    with_dimension(leading, [=](auto dim) {
#pragma omp simd
        for (Index j = 0; j < count; ++j) out[j] = squared_distance(dim, x, columns + j, stride);
    });
    for (int k = leading; k < dimension; k += 3)
        with_dimension(std::min(dimension - k, 3), [=](auto dim) {
#pragma omp simd
            for (Index j = 0; j < count; ++j) out[j] += squared_distance(dim, x + k, columns + k * stride + j, stride);
        });
}

// Keeps the entries below radius2. Vector comparisons fill a 64-bit mask, so only kept entries cost a step.
template <class Column>
inline Index keep_masked(const double* distances2, const Index* indices, Index count, double radius2,
                         double* kept_distances2, Column* kept_indices) {
    Index kept = 0;
    for (Index first = 0; first < count; first += 64) {
        const std::uint64_t size = std::min<Index>(64, count - first);
        std::uint64_t mask = 0;
#pragma omp simd reduction(| : mask)
        for (std::uint64_t j = 0; j < size; ++j) mask |= std::uint64_t(distances2[first + j] < radius2) << j;
        for (; mask; mask &= mask - 1, ++kept) {
            const Index j = first + __builtin_ctzll(mask);
            kept_distances2[kept] = distances2[j];
            kept_indices[kept] = static_cast<Column>(indices[j]);
        }
    }
    return kept;
}

VECTORISED Index keep_within32(const double* distances2, const Index* indices, Index count, double radius2,
                               double* kept_distances2, std::int32_t* kept_indices) {
    return keep_masked(distances2, indices, count, radius2, kept_distances2, kept_indices);
}

VECTORISED Index keep_within64(const double* distances2, const Index* indices, Index count, double radius2,
                               double* kept_distances2, std::int64_t* kept_indices) {
    return keep_masked(distances2, indices, count, radius2, kept_distances2, kept_indices);
}

template <class Column>
inline Index keep_within(const double* distances2, const Index* indices, Index count, double radius2,
                         double* kept_distances2, Column* kept_indices) {
    if constexpr (sizeof(Column) == 4)
        return keep_within32(distances2, indices, count, radius2, kept_distances2, kept_indices);
    else
        return keep_within64(distances2, indices, count, radius2, kept_distances2, kept_indices);
}

}  // namespace hpcms
