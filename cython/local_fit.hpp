// Weighted least squares on one neighbourhood, from polynomials that are orthonormal on it.
#pragma once

#include <algorithm>
#include <cmath>
#include <vector>

#include "dispatch.hpp"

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

// Rises smoothly from 0 at `start` to 1 at twice that. A hard limit would leave a jump in the
// function, which no later level could take out.
inline double ramp(double value, double start) {
    if (value >= 2 * start) return 1;
    const double t = value > start ? value / start - 1 : 0;
    return t * t * (3 - 2 * t);
}

// The neighbours of a point x.
struct Neighbourhood {
    int dim;
    Index count;
    const double* offsets;  // from x, times `scale`; one coordinate after the other
    const double* weights;
    double total;  // of the weights
    double scale;
};

// Bounds on the neighbours' weighted variances, and the square of x's Mahalanobis distance.
struct Spread {
    double least, most, mahalanobis2;
};

// The weight of neighbour i is w_i K(x, x_i), where K(x, y) sums u(x) u(y) over the polynomials u.
// A polynomial is held as its values at the neighbours, its value at x, and its gradient at x.
class LocalFit {
    struct Monomial {
        Index parent;  // times one coordinate
        int axis;
    };
    // Of monomials that are at most 1: what is left of a dependent one at the neighbours, and at x.
    static constexpr double DEPENDENT = 1e-8, CONSISTENT = 1e-6;

    int dim;
    double growth, least_pivot;
    std::vector<Monomial> monomials{{0, 0}};
    std::vector<Index> ends{1};  // of each degree's monomials
    Neighbourhood near{};
    Index count = 0, length = 0, size = 0;
    std::vector<double> powers, basis, weighted, trial, term, slope;
    std::vector<double> usual;  // each monomial's squared pivot in a cloud that fills its ellipsoid
    double variation = 0;  // the monomials' summed squared norms, without their means
    double aspect2 = 1;  // the least squared pivot of a coordinate over the largest

  public:
    std::vector<double> kernel;  // K(x, x_i)
    int reached = 0;  // the highest degree with a part in the kernel
    bool is_lowered = false;
    bool is_plain = true;  // whether the kernel is that of one least-squares fit

    // With a `least_pivot` of 0, nothing fades: a degree is either used or not.
    LocalFit(int dim, int degree, double growth, double least_pivot)
        : dim(dim), growth(growth), least_pivot(least_pivot) {
        for (Index first = 0; degree--; ends.push_back(monomials.size()))
            for (; first < ends.back(); ++first)
                for (int k = monomials[first].axis; k < dim; ++k) monomials.push_back({first, k});
        usual.assign(monomials.size(), 1.0);
    }

    // Raises the degree while the neighbours determine a value at x, with weights whose sizes sum
    // to at most `growth`. A `known_degree` that is not negative is taken as determined.
    // Returns false, with no fit, if `approves` refuses the spread that the linear terms have found.
    template <class Judge>
    inline bool fit(const Neighbourhood& neighbourhood, int known_degree, Judge approves) {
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
            double sizes = 0, *sum = trial.data();
            const double *w = near.weights, *more = term.data();
#pragma omp simd reduction(+ : sizes)
            for (Index i = 0; i < count; ++i) sizes += w[i] * std::abs(sum[i] += more[i]);
            if (!(is_determined && sizes <= growth)) {
                size = accepted, is_lowered = true;
                return true;
            }
            if (least_pivot > 0) share *= 1 - ramp(sizes, growth / 2);
            if (share < 1) is_plain = false, is_lowered = true;
            add_multiple(share, more, kernel.data(), count);
            reached = degree;
            if (degree == 1) {
                const auto [least, most] = std::minmax_element(&usual[1], &usual[1] + near.dim);
                aspect2 = *least / *most;
            }
        }
        return true;
    }

    // The derivatives of a plain fit's weights along one axis, from those of w.
    inline void differentiate(int axis, const double* of_weights, double* out) {
        slope.resize(count);
        for (Index i = 0; i < count; ++i) out[i] = slope[i] = of_weights[i] * kernel[i];
        for (Index j = 0; j < size; ++j) {
            const double* u = &basis[j * length];
            const double factor = u[count + 1 + axis] - dot(slope.data(), u, count);
            add_multiple(factor, &weighted[j * count], out, count);
        }
    }

  private:
    // From the traces of the covariance and of its inverse, once the basis holds the linear terms.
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
        size = reached = 0, variation = 0, is_lowered = false, is_plain = true;
        accept(near.total);
        kernel.assign(count, 1 / near.total);
        trial = kernel;
    }

    // A monomial that depends on the earlier ones, as on a circle, is left out, and one that nearly
    // does so fades. Returns false if the degree must fall because that changes the value at x.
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
        if (norm2 < 1e-6 * near.total || !is_plain) norm2 = orthogonalise(u);
        variation += norm2;
        const double pivot2 = norm2 / near.total;
        usual[m] = parent ? usual[parent] * usual[1 + axis] : pivot2;
        if (size == count || pivot2 <= DEPENDENT * DEPENDENT)
            return (least_pivot > 0 && size < count) || std::abs(u[count]) <= CONSISTENT;
        // A polynomial's slope across a narrow cloud is the steeper for it.
        if (parent && pivot2 * aspect2 < 4 * least_pivot * least_pivot * usual[m]) {
            const double share = ramp(std::sqrt(pivot2 * aspect2 / usual[m]), least_pivot);
            if (!(share > 0)) return true;
            norm2 /= share, is_plain = false;
        }
        accept(norm2);
        add_multiple(u[count], u, term.data(), count);
        return true;
    }

    // Returns the square of the norm that is left.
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

    inline void accept(double norm2) {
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
