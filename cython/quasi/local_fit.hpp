// Moving least squares (MLS) at one point, in a polynomial basis that Gram-Schmidt orthonormalises on the
// point's weighted neighbours. See Theorem 2.4 in Sharon, Sherbu Cohen and Wendland, "On multiscale
// quasi-interpolation of scattered scalar- and manifold-valued functions".
#pragma once

#include <algorithm>
#include <cmath>
#include <vector>

#include "common/small_algebra.hpp"

namespace hpcms {

// A smoothstep from 0 at `start` to 1 at twice that. A hard threshold would leave a jump in the
// approximation, which no later level could remove.
inline double ramp(double value, double start) {
    if (value >= 2 * start) return 1;
    const double t = value > start ? value / start - 1 : 0;
    return t * t * (3 - 2 * t);
}

// The neighbours of a point x.
struct Neighbourhood {
    int dim;
    Index count;
    const double* offsets;  // x_i - x, times `scale`, stored one coordinate after the other
    const double* weights;
    double total;  // the sum of the weights
    double scale;
};

// Bounds on the neighbours' weighted variances, and the square of x's Mahalanobis distance.
struct Spread {
    double least, most, mahalanobis2;
};

// The MLS weight of neighbour i is w_i K(x, x_i), where the reproducing kernel K(x, y) sums u(x) u(y) over
// the basis u. A polynomial is stored as its values at the neighbours, its value at x and its gradient at x.
class LocalFit {
    struct Monomial {
        Index parent;  // this monomial is its parent times the coordinate `axis`
        int axis;
    };
    // Monomials are scaled to at most 1. One is dependent if its remainder at the neighbours is below
    // DEPENDENT, about √eps. It can be omitted if its remainder at x is also small, with a margin of 100.
    static constexpr double DEPENDENT = 1e-8, CONSISTENT = 1e-6;

    int dim;
    double growth, least_pivot;
    std::vector<Monomial> monomials{{0, 0}};
    std::vector<Index> ends{1};  // where the monomials of each degree end
    Neighbourhood near{};
    Index count = 0, length = 0, size = 0;
    std::vector<double> powers, basis, weighted, trial, term, slope;
    std::vector<double> full_pivots2;  // each monomial's squared pivot in a cloud that fills its ellipsoid
    double variation = 0;  // the monomials' summed squared norms, without their means
    double aspect2 = 1;  // the least squared pivot of a coordinate over the largest

  public:
    std::vector<double> kernel;  // K(x, x_i)
    int degree_used = 0;  // the highest degree with a part in the kernel
    bool is_lowered = false;
    bool is_plain = true;  // whether the kernel is that of one least-squares fit

    // With a `least_pivot` of 0, nothing fades out: each degree is used either in full or not at all.
    LocalFit(int dim, int degree, double growth, double least_pivot)
        : dim(dim), growth(growth), least_pivot(least_pivot) {
        for (Index first = 0; degree--; ends.push_back(monomials.size()))
            for (; first < ends.back(); ++first)
                for (int k = monomials[first].axis; k < dim; ++k) monomials.push_back({first, k});
        full_pivots2.assign(monomials.size(), 1.0);
    }

    // Raises the degree while the neighbours determine a value at x and the Lebesgue function, the sum of the
    // absolute weights, is at most `growth`. A `known_degree` that is not negative counts as determined.
    // Returns false, without a fit, if `approves` refuses the spread that the linear terms reveal.
    template <class Predicate>
    inline bool fit(const Neighbourhood& neighbourhood, int known_degree, Predicate approves) {
        start(neighbourhood);
        const int top = known_degree < 0 ? int(ends.size()) - 1 : known_degree;
        double share = 1;
        for (int degree = 1; degree <= top; ++degree) {
            const Index accepted = size;
            term.assign(count, 0.0);
            bool is_determined = true;
            for (Index m = ends[degree - 1]; m < ends[degree] && is_determined; ++m)
                if (monomials[m].axis < near.dim) is_determined = add(m) || known_degree >= 0;
            if (degree == 1 && !approves(spread())) return false;
            double lebesgue = 0, *sum = trial.data();
            const double *w = near.weights, *increment = term.data();
#pragma omp simd reduction(+ : lebesgue)
            for (Index i = 0; i < count; ++i) lebesgue += w[i] * std::abs(sum[i] += increment[i]);
            if (!(is_determined && lebesgue <= growth)) {
                size = accepted, is_lowered = true;
                return true;
            }
            if (least_pivot > 0) share *= 1 - ramp(lebesgue, growth / 2);
            if (share < 1) is_plain = false, is_lowered = true;
            add_multiple(share, increment, kernel.data(), count);
            degree_used = degree;
            if (degree == 1) {
                const auto [least, most] = std::minmax_element(&full_pivots2[1], &full_pivots2[1] + near.dim);
                aspect2 = *least / *most;
            }
        }
        return true;
    }

    // Writes the derivatives of a plain fit's MLS weights along one axis, given the derivatives of w.
    inline void differentiate(int axis, const double* weight_slopes, double* out) {
        slope.resize(count);
        for (Index i = 0; i < count; ++i) out[i] = slope[i] = weight_slopes[i] * kernel[i];
        for (Index j = 0; j < size; ++j) {
            const double* u = &basis[j * length];
            const double factor = u[count + 1 + axis] - dot(slope.data(), u, count);
            add_multiple(factor, &weighted[j * count], out, count);
        }
    }

  private:
    // Bounds the spread by the traces of the covariance and its inverse, once the basis has the linear terms.
    Spread spread() const {
        if (size <= near.dim) return {0, 1, 0};
        double slopes2 = 0, values2 = 0;
        for (Index j = 1; j < size; ++j) {
            const double* at_x = &basis[j * length + count];
            values2 += at_x[0] * at_x[0];
            for (int k = 1; k <= dim; ++k) slopes2 += at_x[k] * at_x[k];
        }
        return {near.scale * near.scale / (near.total * slopes2), variation / near.total, near.total * values2};
    }

    inline void start(const Neighbourhood& neighbourhood) {
        near = neighbourhood, count = near.count, length = count + 1 + dim;
        const Index most = std::min<Index>(monomials.size(), count) + 1;
        powers.resize(monomials.size() * count), basis.resize(most * length), weighted.resize(most * count);
        std::fill_n(powers.begin(), count, 1.0);
        std::fill_n(basis.begin(), count + 1, 1.0);
        std::fill_n(&basis[count + 1], dim, 0.0);
        size = degree_used = 0, variation = 0, is_lowered = false, is_plain = true;
        append_normalised(near.total);
        kernel.assign(count, 1 / near.total);
        trial = kernel;
    }

    // Adds monomial m to the basis. One that depends on the earlier ones, as on a circle, is left out, and
    // one that nearly does so fades out. Returns false if leaving it out changes the value at x.
    inline bool add(Index m) {
        const auto [parent, axis] = monomials[m];
        double* u = &basis[size * length];
        double* power = &powers[m * count];
        const double *lower = &powers[parent * count], *offsets = near.offsets + axis * count;
#pragma omp simd
        for (Index i = 0; i < count; ++i) u[i] = power[i] = lower[i] * offsets[i];
        std::fill_n(u + count, 1 + dim, 0.0);
        if (!parent) u[count + 1 + axis] = near.scale;
        double norm2 = orthogonalise(u);
        // Reorthogonalise if cancellation has cost three digits, or if faded terms are not orthonormal.
        if (norm2 < 1e-6 * near.total || !is_plain) norm2 = orthogonalise(u);
        variation += norm2;
        const double pivot2 = norm2 / near.total;
        full_pivots2[m] = parent ? full_pivots2[parent] * full_pivots2[1 + axis] : pivot2;
        if (size == count || pivot2 <= DEPENDENT * DEPENDENT)
            return (least_pivot > 0 && size < count) || std::abs(u[count]) <= CONSISTENT;
        // A polynomial is steeper across a narrow cloud, hence `aspect2`. The ramp ends at 2 least_pivot.
        if (parent && pivot2 * aspect2 < 4 * least_pivot * least_pivot * full_pivots2[m]) {
            const double share = ramp(std::sqrt(pivot2 * aspect2 / full_pivots2[m]), least_pivot);
            if (!(share > 0)) return true;
            norm2 /= share, is_plain = false;
        }
        append_normalised(norm2);
        add_multiple(u[count], u, term.data(), count);
        return true;
    }

    // Applies modified Gram-Schmidt to u, and returns the squared norm of the remainder.
    inline double orthogonalise(double* u) {
        for (Index j = 0; j < size; ++j) {
            const double part = dot(&weighted[j * count], u, count);
            add_multiple(-part, &basis[j * length], u, length);
            if (j) variation += part * part;
        }
        double norm2 = 0;
        const double* w = near.weights;
#pragma omp simd reduction(+ : norm2)
        for (Index i = 0; i < count; ++i) norm2 += w[i] * u[i] * u[i];
        return norm2;
    }

    inline void append_normalised(double norm2) {
        double* u = &basis[size * length];
        const double factor = 1 / std::sqrt(norm2);
        double* products = &weighted[size * count];
        const double* w = near.weights;
#pragma omp simd
        for (Index i = 0; i < count; ++i) products[i] = w[i] * (u[i] *= factor);
        for (Index i = count; i < length; ++i) u[i] *= factor;
        ++size;
    }
};

}  // namespace hpcms
