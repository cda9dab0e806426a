// Functions of many small symmetric matrices, by the cyclic Jacobi eigenvalue method with one matrix in each
// vector lane. Floors such as 1e-300 only keep divisions and logarithms finite.
#pragma once

#include "kernels/profiles.hpp"
#include "quasi/mls_weights.hpp"

namespace hpcms {

// Returns log(x) for a positive, normal x, to rounding. Unlike the C library's log, it vectorises.
inline double logarithm(double x) {
    // Split x into 2^octaves times a mantissa in [1/√2, √2). The exponents 0x3ff and 0x433 give 1 and 2^52.
    const std::uint64_t shifted = bit_cast<std::uint64_t>(x) + (0x3ffULL << 52) - bit_cast<std::uint64_t>(M_SQRT1_2);
    const double octaves = bit_cast<double>(shifted >> 52 | 0x433ULL << 52) - (0x1p52 + 1023);
    const double mantissa = bit_cast<double>((shifted << 12 >> 12) + bit_cast<std::uint64_t>(M_SQRT1_2));
    const double t = (mantissa - 1) / (mantissa + 1);
    double series = 1.0 / 21;  // of artanh(t) / t; since |t| < 0.172, later terms are below rounding
#pragma GCC unroll 10
    for (int k = 19; k > 0; k -= 2) series = series * (t * t) + 1.0 / k;
    return octaves * M_LN2 + 2 * t * series;
}

enum MatrixFunction { EXP, LOG, ROOT, INVERSE_ROOT };

// A batch of matrices, stored entry by entry across the lanes. Only the upper triangle of `a` is used.
class MatrixBatch {
  public:
    static constexpr int SIZE = 32;  // several vectors, so that their divisions and roots overlap

    explicit MatrixBatch(int n) : n(n), a(n * n), v(n * n), product(n * n) {}

    double* entry(int i, int j) { return a[std::min(i, j) * n + std::max(i, j)].at; }

    inline void set(int lane, const double* matrix) {
        for (int i = 0; i < n; ++i)
            for (int j = i; j < n; ++j) a[i * n + j].at[lane] = matrix[i * n + j];
    }
    inline void set_factor(int lane, const double* matrix) {
        for (int i = 0; i < n * n; ++i) v[i].at[lane] = matrix[i];
    }
    inline void add_to(int lane, double weight, double* matrix) {
        for (int i = 0; i < n; ++i)
            for (int j = 0; j < n; ++j) matrix[i * n + j] += weight * entry(i, j)[lane];
    }

    // a = factor a factorᵀ
    inline void transform() {
        for (int i = 0; i < n; ++i)
            for (int j = 0; j < n; ++j)
                sum_products(product[i * n + j].at, [&](int k) { return std::pair(v[i * n + k].at, entry(k, j)); });
        multiply_by_transposed_v();
    }

    // Leaves the eigenvalues on the diagonal, and the eigenvectors in the columns of `v`.
    inline void diagonalise() {
        Lanes sizes{}, inverses;
        for (int i = 0; i < n; ++i)
            for (int j = i; j < n; ++j) {
                const double* x = entry(i, j);
                each([&](int l) { sizes.at[l] = std::max(sizes.at[l], std::abs(x[l])); });
            }
        each([&](int l) { inverses.at[l] = 1 / std::max(sizes.at[l], 1e-300); });
        for (int i = 0; i < n; ++i)
            for (int j = 0; j < n; ++j) {
                double* x = entry(i, j);
                if (i <= j) each([&](int l) { x[l] *= inverses.at[l]; });
                std::fill_n(v[i * n + j].at, SIZE, i == j);
            }
        // Stop at rounding level. Convergence is quadratic, so the limit of 30 sweeps is only a guard.
        for (int sweep = 0; sweep < 30 && off_diagonal_squares() > 1e-31; ++sweep)
            for (int p = 0; p < n; ++p)
                for (int q = p + 1; q < n; ++q) rotate(p, q);
        for (int i = 0; i < n; ++i) {
            double* x = entry(i, i);
            each([&](int l) { x[l] *= sizes.at[l]; });
        }
    }

    // After `diagonalise`: writes x coth x, where 2x is the logarithm of the condition number.
    inline void curvatures(double* out) {
        Lanes lowest = a[0], highest = a[0];
        for (int i = 1; i < n; ++i) {
            const double* x = entry(i, i);
            each([&](int l) { lowest.at[l] = std::min(lowest.at[l], x[l]), highest.at[l] = std::max(highest.at[l], x[l]); });
        }
        each([&](int l) {
            const double ratio = std::min(std::max(lowest.at[l] / highest.at[l], 1e-30), 1 - 1e-7);  // avoids 0 / 0
            out[l] = -0.5 * logarithm(ratio) * (1 + ratio) / (1 - ratio);
        });
    }

    // After `diagonalise`: sets a = v function(eigenvalues) vᵀ. The cap of 700 keeps exp from overflowing.
    inline void apply(int function) {
        for (int k = 0; k < n; ++k) {
            double* x = entry(k, k);
            // Rounding may leave an eigenvalue of a nearly singular matrix below zero.
            if (function != EXP) each([&](int l) { x[l] = std::max(std::abs(x[l]), 1e-300); });
            if (function == EXP) each([&](int l) { x[l] = exp_negative(-std::min(x[l], 700.0)); });
            if (function == LOG) each([&](int l) { x[l] = logarithm(x[l]); });
            if (function == ROOT) each([&](int l) { x[l] = std::sqrt(x[l]); });
            if (function == INVERSE_ROOT) each([&](int l) { x[l] = 1 / std::sqrt(x[l]); });
            for (int i = 0; i < n; ++i) {
                double *out = product[i * n + k].at, *vector = v[i * n + k].at;
                each([&](int l) { out[l] = vector[l] * x[l]; });
            }
        }
        multiply_by_transposed_v();
    }

  private:
    struct alignas(64) Lanes {
        double at[SIZE];
    };
    int n;
    std::vector<Lanes> a, v, product;

    template <class Body>
    static inline void each(Body body) {
#pragma omp simd
        for (int lane = 0; lane < SIZE; ++lane) body(lane);
    }

    template <class Factors>
    inline void sum_products(double* out, Factors factors) {
        Lanes sum{};
        for (int k = 0; k < n; ++k) {
            const auto both = factors(k);
            each([&](int l) { sum.at[l] += both.first[l] * both.second[l]; });
        }
        each([&](int l) { out[l] = sum.at[l]; });
    }

    inline void multiply_by_transposed_v() {
        for (int i = 0; i < n; ++i)
            for (int j = i; j < n; ++j)
                sum_products(entry(i, j), [&](int k) { return std::pair(product[i * n + k].at, v[j * n + k].at); });
    }

    inline double off_diagonal_squares() {
        double sum = 0;
        for (int p = 0; p < n; ++p)
            for (int q = p + 1; q < n; ++q) sum += dot(entry(p, q), entry(p, q), SIZE);
        return sum;
    }

    inline void rotate(int p, int q) {
        Lanes cosines, sines;
        double *pp = entry(p, p), *qq = entry(q, q), *pq = entry(p, q);
        each([&](int l) {
            // Entries that have converged would go on to subnormal numbers, which are slow.
            const double off = std::abs(pq[l]) > 1e-40 ? pq[l] : 0.0, half = 0.5 * (qq[l] - pp[l]);
            const double tangent = off / (half + std::copysign(std::sqrt(half * half + off * off + 1e-200), half));
            cosines.at[l] = 1 / std::sqrt(1 + tangent * tangent);
            sines.at[l] = tangent * cosines.at[l];
            pp[l] -= tangent * off, qq[l] += tangent * off, pq[l] = 0;
        });
        auto rotate_pair = [&](double* x, double* y) {
            each([&](int l) {
                const double old = x[l];
                x[l] = cosines.at[l] * old - sines.at[l] * y[l];
                y[l] = sines.at[l] * old + cosines.at[l] * y[l];
            });
        };
        for (int i = 0; i < n; ++i) {
            if (i != p && i != q) rotate_pair(entry(i, p), entry(i, q));
            rotate_pair(v[i * n + p].at, v[i * n + q].at);
        }
    }
};

// Adds the function of each matrix to `out`.
VECTORISED void map_matrices(int function, const double* matrices, Index count, int n, double* out) {
    MatrixBatch batch(n);
    for (Index first = 0; first < count; first += MatrixBatch::SIZE) {
        const int used = std::min<Index>(MatrixBatch::SIZE, count - first);
        for (int l = 0; l < MatrixBatch::SIZE; ++l) batch.set(l, matrices + (first + std::min(l, used - 1)) * n * n);
        batch.diagonalise();
        batch.apply(function);
        for (int l = 0; l < used; ++l) batch.add_to(l, 1, out + (first + l) * n * n);
    }
}

// Adds the weighted sum of log(factor point factorᵀ) to each row's `log_sums`, and to its `curvatures` a
// bound on how far the Hessian of the weighted squared distances exceeds 1. That bound gives the step size in
// Bini and Iannazzo, "Computing the Karcher mean of symmetric positive definite matrices".
VECTORISED void add_logarithms(Stencils rows, const double* factors, const double* points, int n,
                               double* log_sums, double* curvatures) {
    MatrixBatch batch(n);
    Index row_of[MatrixBatch::SIZE];
    double weights[MatrixBatch::SIZE], lane_curvatures[MatrixBatch::SIZE];
    int used = 0;
    for (Index r = 0; r < rows.count; ++r)
        for (Index i = rows.begins[r]; i < rows.ends[r]; ++i) {
            const bool is_last = r + 1 == rows.count && i + 1 == rows.ends[r];
            row_of[used] = r, weights[used] = rows.weights[i];
            for (int l = used; l < (is_last ? MatrixBatch::SIZE : used + 1); ++l) {
                batch.set(l, points + rows.columns[i] * n * n);
                batch.set_factor(l, factors + r * n * n);
            }
            if (++used < MatrixBatch::SIZE && !is_last) continue;
            batch.transform();
            batch.diagonalise();
            batch.curvatures(lane_curvatures);
            batch.apply(LOG);
            for (int l = 0; l < used; ++l) {
                batch.add_to(l, weights[l], log_sums + row_of[l] * n * n);
                curvatures[row_of[l]] += std::abs(weights[l]) * (lane_curvatures[l] - 1);
            }
            used = 0;
        }
}

// out = a b, or a bᵀ, for each of `count` square matrices.
VECTORISED void multiply_matrices(const double* a, const double* b, bool transposes, Index count, int size,
                                  double* __restrict out) {
    with_dimension(size, [=](auto n) {
        const int down = transposes ? 1 : n, across = transposes ? n : 1;
        for (Index m = 0; m < count * n * n; m += n * n)
            for (int i = 0; i < n; ++i)
                for (int j = 0; j < n; ++j) {
                    double sum = 0;
                    for (int k = 0; k < n; ++k) sum += a[m + i * n + k] * b[m + k * down + j * across];
                    out[m + i * n + j] = sum;
                }
    });
}

}  // namespace hpcms
