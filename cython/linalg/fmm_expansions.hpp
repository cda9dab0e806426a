// The FMM's stages between points and Chebyshev expansions on a cube: P2M and L2P.
#pragma once

#include <algorithm>
#include <vector>

#include "common/dispatch.hpp"

namespace hpcms {

// The products of Chebyshev polynomials of bounded total degree on one cube, in one to three dimensions.
struct CubeBasis {
    static constexpr int TILE = 32;  // points at a time: their sums fill 8 of the 16 AVX2 registers

    int dim, degree;
    Index size;
    const Index* exponents;  // (size, dim)
    double centre[3], scale;  // (x - centre) * scale maps the cube to [-1, 1]^dim
    std::vector<double> factors;

    double* factor(int axis, Index order) { return &factors[(axis * (degree + 1) + order) * TILE]; }

    // Tabulates T_n of each coordinate at up to TILE points. The cube's centre fills the unused lanes.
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

    // Writes the derivatives along one axis to the spare table, which follows the tables of the axes.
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

// P2M: moments[c, a] += sum over i of weights[i, c] times polynomial a at point i
VECTORISED void apply_p2m(CubeBasis* basis, const double* points, Index count, const double* weights,
                          Index width, double* moments) {
    constexpr int TILE = CubeBasis::TILE;
    for (Index first = 0; first < count; first += TILE) {
        const Index filled = std::min<Index>(TILE, count - first);
        basis->tabulate(points + first * basis->dim, filled);
        for (Index c = 0; c < width; ++c) {
            double column[TILE] = {};
            for (Index i = 0; i < filled; ++i) column[i] = weights[(first + i) * width + c];
            for (int n = 0; n <= basis->degree; ++n)
                for (int i = 0; i < TILE; ++i) basis->factor(basis->dim, n)[i] = basis->factor(0, n)[i] * column[i];
            basis->each_product(0, [&](Index a, auto product) {
                double sums[4] = {};
                for (int i = 0; i < TILE; i += 4)
#pragma omp simd
                    for (int lane = 0; lane < 4; ++lane) sums[lane] += product(i + lane);
                moments[c * basis->size + a] += (sums[0] + sums[2]) + (sums[1] + sums[3]);
            });
        }
    }
}

// L2P: out[i, c] += local expansion c at point i, or out[i, k, c] += its derivative along axis k
VECTORISED void apply_l2p(CubeBasis* basis, const double* points, Index count, const double* coefficients,
                          Index width, bool gradient, double* out) {
    constexpr int TILE = CubeBasis::TILE;
    const int parts = gradient ? basis->dim : 1;
    for (Index first = 0; first < count; first += TILE) {
        const Index filled = std::min<Index>(TILE, count - first);
        basis->tabulate(points + first * basis->dim, filled);
        for (int k = 0; k < parts; ++k) {
            if (gradient) basis->differentiate(k);
            for (Index c = 0; c < width; ++c) {
                double sums[TILE] = {};
                basis->each_product(gradient ? k : -1, [&](Index a, auto product) {
                    const double coefficient = coefficients[c * basis->size + a];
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
