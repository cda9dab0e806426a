// Linear algebra on the few numbers of one neighbourhood, where a call of BLAS or LAPACK would cost too much.
#pragma once

#include <algorithm>
#include <cmath>
#include <numeric>
#include <vector>

#include "common/dispatch.hpp"

namespace hpcms {

inline double dot(const double* a, const double* b, Index count) {
    double sum = 0;
#pragma omp simd reduction(+ : sum)
    for (Index i = 0; i < count; ++i) sum += a[i] * b[i];
    return sum;
}

inline void add_multiple(double factor, const double* x, double* out, Index count) {
#pragma omp simd
    for (Index i = 0; i < count; ++i) out[i] += factor * x[i];
}

// Applies cyclic Jacobi rotations to the symmetric matrix `a`, until the entries off its diagonal are at rounding
// level (1e-15). The rows of `vectors` become the eigenvectors, and `order` lists them by decreasing eigenvalue.
// Convergence is quadratic, so the limit of 30 sweeps is only a guard.
inline void diagonalise(int dim, double* a, std::vector<double>& vectors, std::vector<int>& order) {
    vectors.assign(dim * dim, 0.0);
    for (int k = 0; k < dim; ++k) vectors[k * (dim + 1)] = 1;
    bool is_done = false;
    for (int sweep = 0; sweep < 30 && !is_done; ++sweep) {
        is_done = true;
        for (int p = 0; p < dim; ++p)
            for (int q = p + 1; q < dim; ++q) {
                const double pp = a[p * dim + p], qq = a[q * dim + q], pq = a[p * dim + q];
                if (!(std::abs(pq) > 1e-15 * (std::abs(pp) + std::abs(qq)))) continue;
                is_done = false;
                const double theta = (qq - pp) / (2 * pq);
                const double t = std::copysign(1.0, theta) / (std::abs(theta) + std::sqrt(1 + theta * theta));
                const double c = 1 / std::sqrt(1 + t * t), s = t * c;
                const auto rotate = [c, s](double& x, double& y) {
                    const double old = x;
                    x = c * old - s * y, y = s * old + c * y;
                };
                for (int k = 0; k < dim; ++k) rotate(a[k * dim + p], a[k * dim + q]);
                for (int k = 0; k < dim; ++k) rotate(a[p * dim + k], a[q * dim + k]);
                for (int k = 0; k < dim; ++k) rotate(vectors[p * dim + k], vectors[q * dim + k]);
                a[p * dim + q] = a[q * dim + p] = 0;
            }
    }
    std::iota(order.begin(), order.end(), 0);
    for (int k = 1; k < dim; ++k)
        for (int j = k; j && a[order[j] * (dim + 1)] > a[order[j - 1] * (dim + 1)]; --j) std::swap(order[j], order[j - 1]);
}

}  // namespace hpcms
