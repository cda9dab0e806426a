// Sums of products of piecewise polynomials, with one factor for each axis on which a term is not constant.
#pragma once

#include <algorithm>
#include <utility>

#include "common/dense.hpp"

namespace hpcms {

// The functions of one axis, as Chebyshev series on the pieces between `breaks`.
struct PiecewiseBasis {
    const double *breaks, *series;  // the series have the shape (pieces, terms, functions)
    Index pieces, terms, functions;
    double centre, scale;  // the breaks are in the coordinate (x - centre) / scale
};

// Writes the functions' values and, if `slopes` is given, their derivatives, `stride` entries apart. Beyond the
// outer breaks they follow their tangents. `work` has room for twice the functions.
inline void evaluate_basis(const PiecewiseBasis& basis, double x, Index stride, double* values, double* slopes,
                           double* work) {
    const double u = (x - basis.centre) / basis.scale, *breaks = basis.breaks;
    Index piece = 0;
    for (Index left = basis.pieces; left > 1; left -= left / 2) piece += u >= breaks[piece + left / 2] ? left / 2 : 0;
    const double stretch = 2 / (breaks[piece + 1] - breaks[piece]), unclamped = (u - breaks[piece]) * stretch - 1;
    const double t = std::clamp(unclamped, -1.0, 1.0), beyond = unclamped - t;
    double *sums = work, *slope_sums = work + basis.functions;
    std::fill_n(work, 2 * basis.functions, 0.0);
    const double* series = basis.series + piece * basis.terms * basis.functions;
    double before = t, now = 1, slope_before = 1, slope = 0;
    for (Index k = 0; k < basis.terms; ++k, series += basis.functions) {
        const double weight = now + beyond * slope;
#pragma omp simd
        for (Index f = 0; f < basis.functions; ++f) sums[f] += weight * series[f];
        if (slopes)
#pragma omp simd
            for (Index f = 0; f < basis.functions; ++f) slope_sums[f] += slope * series[f];
        slope_before = std::exchange(slope, 2 * now + 2 * t * slope - slope_before);
        before = std::exchange(now, 2 * t * now - before);
    }
    for (Index f = 0; f < basis.functions; ++f) values[f * stride] = sums[f];
    if (slopes)
        for (Index f = 0; f < basis.functions; ++f) slopes[f * stride] = slope_sums[f] * stretch / basis.scale;
}

// Fills one column of `values`, and of `slopes` if it has any, for each point. The rows list the functions by axis.
VECTORISED void fill_tables(const PiecewiseBasis* bases, Matrix points, Matrix values, Matrix slopes, double* work) {
    for (Index axis = 0, row = 0; axis < points.width; row += bases[axis++].functions)
        for (Index q = 0; q < points.height; ++q)
            evaluate_basis(bases[axis], points.row(q)[axis], values.stride, values.row(row) + q,
                           slopes.height ? slopes.row(row) + q : nullptr, work);
}

constexpr Index POINTS_AT_ONCE = 16;  // points at a time: the sums take four AVX2 registers

// Row j of `products` becomes its root's row times a row of the table, and row 0 is 1. If there are `coefficients`,
// their sum with the products goes to `sums`, for which the width must be 1 or POINTS_AT_ONCE.
VECTORISED void form_products(const int* roots, const int* rows, Matrix table, Matrix products,
                              const double* coefficients, double* sums) {
    std::fill_n(products.data, products.width, 1.0);
    auto run = [=](auto width, auto use) {
        for (Index j = 1; j < products.height; ++j) {
            const double *root = products.data + roots[j] * width, *factor = table.data + rows[j] * width;
            double* out = products.data + j * width;
#pragma omp simd
            for (Index q = 0; q < width; ++q) use(j, q, out[q] = root[q] * factor[q]);
        }
    };
    if (!coefficients) return run(products.width, [](Index, Index, double) {});
    double found[POINTS_AT_ONCE] = {};
    auto add = [&](Index j, Index q, double product) { found[q] += coefficients[j] * product; };
    if (products.width == 1) run(Fixed<1>{}, add);
    else run(Fixed<POINTS_AT_ONCE>{}, add);
    for (Index q = 0; q < products.width; ++q) sums[q] = found[q] + coefficients[0];
}

// out[c, q] += the sum over the edges of coefficients[member, c] products[root, q] slopes[row, q]
VECTORISED void add_slopes(Index count, const int* members, const int* roots, const int* rows, Matrix slopes,
                           Matrix products, Matrix coefficients, Matrix out) {
    for (Index e = 0; e < count; ++e) {
        const double *root = products.row(roots[e]), *slope = slopes.row(rows[e]), *weights = coefficients.row(members[e]);
        for (Index c = 0; c < out.height; ++c)
#pragma omp simd
            for (Index q = 0; q < out.width; ++q) out.row(c)[q] += weights[c] * root[q] * slope[q];
    }
}

}  // namespace hpcms
