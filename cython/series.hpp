// Chebyshev series of bounded total degree on a cube, at many points at once.
#pragma once

#include <algorithm>
#include <vector>

#include "dispatch.hpp"

namespace hpcms {

// The products of Chebyshev polynomials on one cube, in one to three dimensions.
struct Series {
    static constexpr int TILE = 32;

    int dim, degree;
    Index size;
    const Index* exponents;  // (size, dim)
    double centre[3], scale;  // a point's coordinates in [-1, 1] are (x - centre) scale
    std::vector<double> factors;

    double* factor(int axis, Index order) { return &factors[(axis * (degree + 1) + order) * TILE]; }

    // The polynomials of each coordinate, at up to TILE points. The centre fills the other lanes.
    inline void tabulate(const double* points, Index count) {
        factors.resize((dim + 1) * (degree + 1) * TILE);
        for (int k = 0; k < dim; ++k) {
            double t[TILE] = {};
            for (Index i = 0; i < count; ++i) t[i] = (points[i * dim + k] - centre[k]) * scale;
            std::fill_n(factor(k, 0), TILE, 1.0);
            if (degree) std::copy_n(t, TILE, factor(k, 1));
            for (int n = 2; n <= degree; ++n) {
                double* value = factor(k, n);
#pragma omp simd
                for (int i = 0; i < TILE; ++i) value[i] = 2 * t[i] * value[i - TILE] - value[i - 2 * TILE];
            }
        }
    }

    // The spare table, after those of the axes, becomes the derivatives along one axis.
    inline void differentiate(int axis) {
        std::fill_n(factor(dim, 0), TILE, 0.0);
        for (int n = 1; n <= degree; ++n) {
            const double *lower = factor(axis, n - 1), *before = factor(dim, std::max(n - 2, 0));
            const double own = (n == 1 ? 1 : 2 * n) * scale, carried = n > 2 ? n / (n - 2.0) : 0;
            double* slope = factor(dim, n);
#pragma omp simd
            for (int i = 0; i < TILE; ++i) slope[i] = own * lower[i] + carried * before[i];
        }
    }

    // Calls use(a, product), where product(i) is polynomial a at point i. The spare table stands
    // in for that of the axis `replaced`.
    template <class Use>
    inline void each_product(int replaced, Use use) {
        const double* tables[3];
        for (int k = 0; k < dim; ++k) tables[k] = factor(k == replaced ? dim : k, 0);
        with_dimension(dim, [&](auto axes) {
            for (Index a = 0; a < size; ++a) {
                const double* rows[3] = {};
                for (int k = 0; k < axes; ++k) rows[k] = tables[k] + exponents[a * axes + k] * TILE;
                use(a, [&](int i) { return rows[0][i] * (axes > 1 ? rows[1][i] : 1) * (axes > 2 ? rows[2][i] : 1); });
            }
        });
    }
};

// moments[c, a] += sum over i of weights[i, c] times polynomial a at point i
VECTORISED void add_moments(Series* series, const double* points, Index count, const double* weights,
                            Index width, double* moments) {
    constexpr int TILE = Series::TILE;
    for (Index first = 0; first < count; first += TILE) {
        const Index filled = std::min<Index>(TILE, count - first);
        series->tabulate(points + first * series->dim, filled);
        for (Index c = 0; c < width; ++c) {
            double column[TILE] = {};
            for (Index i = 0; i < filled; ++i) column[i] = weights[(first + i) * width + c];
            for (int n = 0; n <= series->degree; ++n)
                for (int i = 0; i < TILE; ++i) series->factor(series->dim, n)[i] = series->factor(0, n)[i] * column[i];
            series->each_product(0, [&](Index a, auto product) {
                double sums[4] = {};
                for (int i = 0; i < TILE; i += 4)
#pragma omp simd
                    for (int lane = 0; lane < 4; ++lane) sums[lane] += product(i + lane);
                moments[c * series->size + a] += (sums[0] + sums[2]) + (sums[1] + sums[3]);
            });
        }
    }
}

// out[i, c] += series c at point i; or, for the gradient, out[i, k, c] += its derivative along k.
VECTORISED void add_series(Series* series, const double* points, Index count, const double* coefficients,
                           Index width, bool gradient, double* out) {
    constexpr int TILE = Series::TILE;
    const int parts = gradient ? series->dim : 1;
    for (Index first = 0; first < count; first += TILE) {
        const Index filled = std::min<Index>(TILE, count - first);
        series->tabulate(points + first * series->dim, filled);
        for (int k = 0; k < parts; ++k) {
            if (gradient) series->differentiate(k);
            for (Index c = 0; c < width; ++c) {
                double sums[TILE] = {};
                series->each_product(gradient ? k : -1, [&](Index a, auto product) {
                    const double coefficient = coefficients[c * series->size + a];
#pragma GCC unroll 8
                    for (int i = 0; i < TILE; i += 4)
#pragma omp simd
                        for (int lane = 0; lane < 4; ++lane) sums[i + lane] += coefficient * product(i + lane);
                });
                for (Index i = 0; i < filled; ++i) out[((first + i) * parts + k) * width + c] += sums[i];
            }
        }
    }
}

}  // namespace hpcms
