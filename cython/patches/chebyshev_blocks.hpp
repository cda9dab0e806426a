// Chebyshev series of bounded total degree in up to three dimensions, on blocks of points at a time.
#pragma once

#include "linalg/box_polynomials.hpp"

namespace hpcms {

constexpr Index BLOCK = 32;  // points; their sums fill half the registers of AVX2
constexpr int AXES = 3;      // a lower dimension uses the last axes, and only degree 0 on the others

// The values of each axis's polynomials at a block of points.
class AxisTables {
    std::vector<double> memory;

  public:
    const int dim, degree;

    AxisTables(int dim, int degree) : memory(AXES * (degree + 1) * BLOCK, 1.0), dim(dim), degree(degree) {}

    inline double* row(int axis, int n) { return &memory[(axis * (degree + 1) + n) * BLOCK]; }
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
                double inner[BLOCK] = {};
                const double *first = row(0, a), *second = row(1, b), *third = row(2, 0);
                for (int c = 0; c <= degree - a - b; ++c, third += BLOCK) {
                    const double coefficient = coefficients[*places++];
#pragma GCC unroll 32
                    for (Index i = 0; i < BLOCK; ++i) inner[i] += coefficient * third[i];
                }
#pragma omp simd
                for (Index i = 0; i < BLOCK; ++i) out[i] += first[i] * second[i] * inner[i];
            }
    }

    // Adds the products of the weights with each term to that term's `LANES` sums, in lexicographic order.
    inline void add_moments(const double* weights, double* sums) {
        for (int a = 0; a <= highest(0, degree); ++a)
            for (int b = 0; b <= highest(1, degree - a); ++b) {
                double outer[BLOCK];
                const double *first = row(0, a), *second = row(1, b), *third = row(2, 0);
#pragma omp simd
                for (Index i = 0; i < BLOCK; ++i) outer[i] = weights[i] * first[i] * second[i];
                for (int c = 0; c <= degree - a - b; ++c, third += BLOCK, sums += LANES)
#pragma omp simd
                    for (Index i = 0; i < LANES; ++i) {
                        double sum = sums[i];
                        for (Index j = i; j < i + BLOCK; j += LANES) sum += outer[j] * third[j];
                        sums[i] = sum;
                    }
            }
    }

    // Calls body(a, b, c) for each term, in lexicographic order.
    template <class Body>
    inline void each_term(Body body) const {
        for (int a = 0; a <= highest(0, degree); ++a)
            for (int b = 0; b <= highest(1, degree - a); ++b)
                for (int c = 0; c <= degree - a - b; ++c) body(a, b, c);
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
