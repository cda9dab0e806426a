// Chebyshev series of bounded total degree in up to three dimensions, on blocks of points at a time.
#pragma once

#include "linalg/box_polynomials.hpp"

namespace hpcms {

constexpr Index BLOCK = 32;  // points; their sums fill half the registers of AVX2
constexpr Index QUADS = BLOCK / QUAD;
constexpr int AXES = 3;      // a lower dimension uses the last axes, and only degree 0 on the others

// A vector in an array of doubles, which need not be aligned.
typedef double Packed __attribute__((vector_size(sizeof(Quad)), aligned(sizeof(double)), may_alias));

// The values of each axis's polynomials at a block of points.
class AxisTables {
    struct alignas(LANES * sizeof(double)) Row {
        double lanes[BLOCK];
    };
    std::vector<Row> memory;

  public:
    const int dim, degree;

    AxisTables(int dim, int degree) : memory(AXES * (degree + 1)), dim(dim), degree(degree) {
        for (Row& row : memory) std::fill_n(row.lanes, BLOCK, 1.0);
    }

    inline double* row(int axis, int n) { return reinterpret_cast<double*>(memory.data()) + (axis * (degree + 1) + n) * BLOCK; }
    inline const Packed* packed(int axis, int n) { return reinterpret_cast<const Packed*>(row(axis, n)); }
    inline double* of_coordinate(int k) { return row(AXES - dim + k, 0); }
    inline int highest(int axis, int left) const { return axis < AXES - dim ? 0 : left; }

    // Tabulates weight T_n(t) for coordinate k.
    inline void fill(int k, const double* t, const double* weight) {
        double* v = of_coordinate(k);
#pragma omp simd
        for (Index i = 0; i < BLOCK; ++i) v[i] = weight[i], v[BLOCK + i] = weight[i] * t[i];
        for (int n = 2; n <= degree; ++n, v += BLOCK)
#pragma omp simd
            for (Index i = 0; i < BLOCK; ++i) v[2 * BLOCK + i] = 2 * t[i] * v[BLOCK + i] - v[i];
    }

    // Replaces that table by its derivative, given those of t and of the weight.
    inline void differentiate(int k, const double* t, const double* t_slope, const double* weight_slope) {
        double *v = of_coordinate(k), before[BLOCK];
        for (Index i = 0; i < BLOCK; ++i) {
            before[i] = v[BLOCK + i];
            v[BLOCK + i] = weight_slope[i] * t[i] + v[i] * t_slope[i];
            v[i] = weight_slope[i];
        }
        for (int n = 2; n <= degree; ++n, v += BLOCK)
#pragma omp simd
            for (Index i = 0; i < BLOCK; ++i) {
                const double slope = 2 * (t[i] * v[BLOCK + i] + t_slope[i] * before[i]) - v[i];
                before[i] = v[2 * BLOCK + i];
                v[2 * BLOCK + i] = slope;
            }
    }

    // Tabulates up to a block of points in the coordinates of a box. The lanes beyond them get zeros.
    inline void fill(const double* box, const double* points, Index count) {
        double t[BLOCK] = {}, weight[BLOCK] = {};
        std::fill_n(weight, count, 1.0);
        for (int k = 0; k < dim; ++k) {
            const double side = box[dim + k] - box[k];
            for (Index i = 0; i < count; ++i) t[i] = side > 0 ? 2 * ((points[i * dim + k] - box[k]) / side) - 1 : 0;
            fill(k, t, weight);
        }
    }

    // Sums the series whose coefficient of the term (a, b, c) is at `places`, in lexicographic order.
    inline void sum(const double* coefficients, const Index* places, double* out) {
        std::fill_n(out, BLOCK, 0.0);
        for (int a = 0; a <= highest(0, degree); ++a)
            for (int b = 0; b <= highest(1, degree - a); ++b) {
                Quad inner[QUADS] = {};
                const Packed *first = packed(0, a), *second = packed(1, b), *third = packed(2, 0);
                for (int c = degree - a - b; c >= 0; --c, third += QUADS) {
                    const double coefficient = coefficients[*places++];
#pragma GCC unroll 8
                    for (Index q = 0; q < QUADS; ++q) inner[q] += coefficient * third[q];
                }
#pragma GCC unroll 8
                for (Index q = 0; q < QUADS; ++q) reinterpret_cast<Packed*>(out)[q] += first[q] * second[q] * inner[q];
            }
    }

    // Adds the products of the weights with each term to that term's `QUAD` sums, in lexicographic order.
    inline void add_moments(const double* weights, double* sums) {
        Packed* sum = reinterpret_cast<Packed*>(sums);
        for (int a = 0; a <= highest(0, degree); ++a)
            for (int b = 0; b <= highest(1, degree - a); ++b) {
                Quad outer[QUADS];
                const Packed *first = packed(0, a), *second = packed(1, b), *third = packed(2, 0);
#pragma GCC unroll 8
                for (Index q = 0; q < QUADS; ++q) outer[q] = reinterpret_cast<const Packed*>(weights)[q] * first[q] * second[q];
                for (int c = degree - a - b; c >= 0; --c, third += QUADS, ++sum) {
                    Quad total = *sum;
#pragma GCC unroll 8
                    for (Index q = 0; q < QUADS; ++q) total += outer[q] * third[q];
                    *sum = total;
                }
            }
    }

    // Calls body(a, b, length) for each line of terms (a, b, c) with c < length, in lexicographic order.
    template <class Body>
    inline void each_line(Body body) const {
        for (int a = 0; a <= highest(0, degree); ++a)
            for (int b = 0; b <= highest(1, degree - a); ++b) body(a, b, degree - a - b + 1);
    }

    // Returns the number in the space of each term, in lexicographic order.
    std::vector<Index> places_in(const Polynomials& space) const {
        std::vector<Index> places(space.size);
        for (Index a = 0; a < space.size; ++a) places[a] = a;
        std::sort(places.begin(), places.end(), [&](Index a, Index b) {
            const Index *left = space.exponents + a * dim, *right = space.exponents + b * dim;
            return std::lexicographical_compare(left, left + dim, right, right + dim);
        });
        return places;
    }
};

}  // namespace hpcms
