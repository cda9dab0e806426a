// Dense linear algebra on the kernel matrix of one footprint. Only its lower triangle is used.
#pragma once

#include "common/dense.hpp"
#include "kernels/profiles.hpp"

namespace hpcms {

// Fills in the kernel matrix of the points in `columns`, evaluating it in one long run in `packed`. Loops run
// past the ends of `columns` and `packed`, so each must be the end of a `Scratch`.
VECTORISED void fill_triangle(const Profile* profile, Matrix columns, double* packed, Matrix out) {
    double* end = packed;
    with_dimension(columns.height, [&](auto dim) {
        for (Index i = 0; i < out.height; end += ++i)
            for (Index first = 0; first <= i; first += LANES) {
                double sums[LANES] = {};
                for (int k = 0; k < dim; ++k) {
                    const double* x = columns.row(k);
#pragma omp simd
                    for (Index j = 0; j < LANES; ++j) sums[j] += (x[i] - x[first + j]) * (x[i] - x[first + j]);
                }
                std::copy_n(sums, LANES, end + first);
            }
    });
    std::fill_n(end, LANES, 0.0);
    apply_profile(profile, packed, (end - packed + LANES - 1) / LANES * LANES);
    for (Index i = 0; i < out.height; packed += ++i) std::copy_n(packed, i + 1, out.row(i));
}

// Cholesky factorisation in place. Returns the least squared pivot, or the first that is not positive. The
// factor is mirrored above the diagonal, so that no loop ends in a reduction. The matrix must end a
// `Scratch`.
VECTORISED double cholesky_small(Matrix a) {
    constexpr Index BLOCK = LANES;
    const Index size = a.height;
    double least = 1;
    for (Index j = 0; j < size; ++j) {
        const double* known = a.row(j);
        double scale = 0;
        for (Index first = j; first < size; first += BLOCK) {
            double even[BLOCK] = {}, odd[BLOCK] = {};
            for (Index k = 0; k + 1 < j; k += 2)
#pragma omp simd
                for (Index i = 0; i < BLOCK; ++i) {
                    even[i] += known[k] * a.row(k)[first + i];
                    odd[i] += known[k + 1] * a.row(k + 1)[first + i];
                }
            if (j % 2)
#pragma omp simd
                for (Index i = 0; i < BLOCK; ++i) even[i] += known[j - 1] * a.row(j - 1)[first + i];
            if (first == j) {
                const double pivot = known[j] - (even[0] + odd[0]);
                if (!(pivot > 0)) return pivot;
                least = std::min(least, pivot);
                scale = 1 / std::sqrt(pivot);
            }
            for (Index i = 0; i < std::min(BLOCK, size - first); ++i) {
                double& entry = a.row(first + i)[j];
                a.row(j)[first + i] = entry = (entry - (even[i] + odd[i])) * scale;
            }
        }
    }
    return least;
}

// Solves Lᵀ x = e, where e is the last unit vector.
VECTORISED void last_row_of_inverse(Matrix factor, double* x) {
    std::fill_n(x, factor.height, 0.0);
    x[factor.height - 1] = 1;
    for (Index i = factor.height - 1; i >= 0; --i) {
        const double *row = factor.row(i), value = x[i] /= row[i];
#pragma omp simd
        for (Index j = 0; j < i; ++j) x[j] -= value * row[j];
    }
}

// Computes x = sum over s of weights[s] (T + shifts[s])⁻¹ e, for a tridiagonal T and the last unit vector e,
// by the Thomas algorithm on all `count` shifts at once. `work` has the shape (size, count).
VECTORISED void solve_shifted(const double* diagonal, const double* lower, Index size,
                                    const double* shifts, const double* weights, Index count,
                                    double* work, double* x) {
    const Matrix terms(work, size, count);
    for (Index s = 0; s < count; ++s) work[s] = 1 / (diagonal[0] + shifts[s]);
    for (Index i = 1; i < size; ++i)
#pragma omp simd
        for (Index s = 0; s < count; ++s)
            terms.row(i)[s] = 1 / (diagonal[i] + shifts[s] - lower[i - 1] * lower[i - 1] * terms.row(i - 1)[s]);
    for (Index i = size - 1; i >= 0; --i) {
        const bool is_last = i == size - 1;
        const double *after = is_last ? weights : terms.row(i + 1), factor = is_last ? 1 : -lower[i];
        double sum = 0;
#pragma omp simd reduction(+ : sum)
        for (Index s = 0; s < count; ++s) sum += terms.row(i)[s] *= factor * after[s];
        x[i] = sum;
    }
}

// Computes x = Q x, where Q is the product of the Householder reflectors that LAPACK's dsytrd returns.
VECTORISED void apply_reflectors(Matrix reflectors, const double* scales, double* x) {
    for (Index i = 0; i + 1 < reflectors.height; ++i) {
        const double* normal = reflectors.row(i + 1);  // its entry i is taken as 1
        double along = x[i];
#pragma omp simd reduction(+ : along)
        for (Index j = 0; j < i; ++j) along += normal[j] * x[j];
        along *= scales[i];
        x[i] -= along;
#pragma omp simd
        for (Index j = 0; j < i; ++j) x[j] -= along * normal[j];
    }
}

}  // namespace hpcms
