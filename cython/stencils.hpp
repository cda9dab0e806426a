// The weights of moving least squares, from polynomials that are orthonormal on each neighbourhood.
#pragma once

#include <algorithm>
#include <cmath>
#include <vector>

#include "dispatch.hpp"

namespace hpcms {

// Row r has the entries begins[r] to ends[r].
struct Rows {
    Index count;
    const Index* begins;
    const Index* ends;
    const Index* columns;
    const double* weights;
};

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
    std::vector<Monomial> monomials{{0, 0}};
    std::vector<Index> ends{1};  // of each degree's monomials
    Index count = 0, length = 0, size = 0;
    const double* w = nullptr;
    double total = 0, scale = 1;
    std::vector<double> offsets, powers, basis, weighted, trial, slope;

  public:
    std::vector<double> kernel;  // K(x, x_i)

    LocalFit(int dim, int degree) : dim(dim) {
        for (Index first = 0; degree--; ends.push_back(monomials.size()))
            for (; first < ends.back(); ++first)
                for (int k = monomials[first].axis; k < dim; ++k) monomials.push_back({first, k});
    }

    // Raises the degree while the neighbours determine a value at x, with weights whose sizes sum
    // to at most `growth`. Returns whether it got to the full degree.
    bool fit(const double* x, const double* points, const Index* neighbours, const double* weights,
             Index neighbour_count, double weight_sum, double growth) {
        count = neighbour_count, length = count + 1 + dim, w = weights, total = weight_sum;
        start(x, points, neighbours);
        for (std::size_t degree = 1; degree < ends.size(); ++degree) {
            const Index accepted = size;
            trial = kernel;
            bool is_determined = true;
            for (Index m = ends[degree - 1]; m < ends[degree] && is_determined; ++m) is_determined = add(m);
            double sizes = 0;
#pragma omp simd reduction(+ : sizes)
            for (Index i = 0; i < count; ++i) sizes += w[i] * std::abs(trial[i]);
            if (!(is_determined && sizes <= growth)) {
                size = accepted;
                return false;
            }
            kernel.swap(trial);
        }
        return true;
    }

    // The weights' derivatives along one axis, from the radial ones of w. Returns that of w's sum.
    double differentiate(int axis, const double* radial, double* out) {
        slope.resize(count);
        double of_total = 0;
        for (Index i = 0; i < count; ++i) {
            double distance2 = 0;
            for (int k = 0; k < dim; ++k) distance2 += offsets[k * count + i] * offsets[k * count + i];
            const double along = distance2 > 0 ? -offsets[axis * count + i] / std::sqrt(distance2) : 0;
            of_total += radial[i] * along;
            out[i] = slope[i] = radial[i] * along * kernel[i];
        }
        for (Index j = 0; j < size; ++j) {
            const double* u = &basis[j * length];
            const double factor = u[count + 1 + axis] - dot(slope.data(), u, count);
            add_multiple(factor, &weighted[j * count], out, count);
        }
        return of_total;
    }

  private:
    void start(const double* x, const double* points, const Index* neighbours) {
        const Index most = std::min<Index>(monomials.size(), count) + 1;
        offsets.resize(dim * count), powers.resize(monomials.size() * count);
        basis.resize(most * length), weighted.resize(most * count);
        double largest = 0;
        for (Index i = 0; i < count; ++i)
            for (int k = 0; k < dim; ++k) {
                offsets[k * count + i] = points[neighbours[i] * dim + k] - x[k];
                largest = std::max(largest, std::abs(offsets[k * count + i]));
            }
        scale = largest > 0 ? 1 / largest : 1;
        for (double& offset : offsets) offset *= scale;
        std::fill_n(powers.begin(), count, 1.0);
        std::fill_n(basis.begin(), count + 1, 1.0);
        std::fill_n(&basis[count + 1], dim, 0.0);
        size = 0;
        accept(total);
        kernel.assign(count, 1 / total);
    }

    // A monomial that depends on the earlier ones is left out, if it does so at x too, as on a line
    // or a sphere. Returns false if it does not.
    bool add(Index m) {
        const auto [parent, axis] = monomials[m];
        double* u = &basis[size * length];
        for (Index i = 0; i < count; ++i)
            u[i] = powers[m * count + i] = powers[parent * count + i] * offsets[axis * count + i];
        std::fill_n(u + count, 1 + dim, 0.0);
        if (!parent) u[count + 1 + axis] = scale;
        double norm2 = orthogonalise(u);
        if (norm2 < 1e-6 * total) norm2 = orthogonalise(u);
        if (size == count || norm2 <= DEPENDENT * DEPENDENT * total) return std::abs(u[count]) <= CONSISTENT;
        accept(norm2);
        add_multiple(u[count], u, trial.data(), count);
        return true;
    }

    // Returns the square of the norm that is left.
    double orthogonalise(double* u) const {
        for (Index j = 0; j < size; ++j)
            add_multiple(-dot(&weighted[j * count], u, count), &basis[j * length], u, length);
        double norm2 = 0;
#pragma omp simd reduction(+ : norm2)
        for (Index i = 0; i < count; ++i) norm2 += w[i] * u[i] * u[i];
        return norm2;
    }

    void accept(double norm2) {
        double* u = &basis[size * length];
        const double factor = 1 / std::sqrt(norm2);
        for (Index i = 0; i < length; ++i) u[i] *= factor;
        for (Index i = 0; i < count; ++i) weighted[size * count + i] = w[i] * u[i];
        ++size;
    }
};

struct Weighting {
    int dim;
    int degree;
    double growth;
    double full_weight;  // a row whose kernel values sum to less gets a share below 1
};

constexpr double NO_WEIGHT = 1e-200;

// A row's share is 1 - lack², which falls smoothly to 0 with the sum of its kernel values.
inline double lack_of(double total, double full_weight) { return total < full_weight ? 1 - total / full_weight : 0; }

// Turns each row's kernel values, which `weights` holds, into weights that sum to 1. Given their
// radial derivatives, row k of `gradients` gets the derivatives of share times weight along axis k.
// Returns how many rows fell to a lower degree.
VECTORISED Index weigh_rows(Weighting how, Rows rows, const double* targets, const double* points,
                            double* weights, double* shares, const double* radial, double* gradients,
                            Index stride) {
    LocalFit local(how.dim, how.degree);
    Index lowered = 0;
    for (Index r = 0; r < rows.count; ++r) {
        const Index first = rows.begins[r], count = rows.ends[r] - first;
        double* w = weights + first;
        double total = 0;
#pragma omp simd reduction(+ : total)
        for (Index i = 0; i < count; ++i) total += w[i];
        if (!(total > NO_WEIGHT)) {  // all neighbours are on the support's very edge
            std::fill_n(w, count, 1.0 / count);
            shares[r] = 0;
            continue;
        }
        const double lack = lack_of(total, how.full_weight);
        shares[r] = 1 - lack * lack;
        if (!how.degree && !gradients) {
            for (Index i = 0; i < count; ++i) w[i] *= 1 / total;
            continue;
        }
        lowered += !local.fit(targets + r * how.dim, points, rows.columns + first, w, count, total, how.growth);
        for (int k = 0; gradients && k < how.dim; ++k) {
            double* out = gradients + k * stride + first;
            const double of_total = local.differentiate(k, radial + first, out);
            const double of_share = lack > 0 ? 2 * lack * of_total / how.full_weight : 0;
            for (Index i = 0; i < count; ++i) out[i] = shares[r] * out[i] + of_share * w[i] * local.kernel[i];
        }
        for (Index i = 0; i < count; ++i) w[i] *= local.kernel[i];
    }
    return lowered;
}

// Shepard's method from `width` weighted sums and, after them, the sum of the weights.
inline void add_shepard(const double* sums, Index count, Index width, double full_weight, double* out) {
    for (Index r = 0; r < count; ++r, sums += width + 1, out += width) {
        const double total = sums[width], lack = lack_of(total, full_weight);
        if (total > NO_WEIGHT)
            for (Index k = 0; k < width; ++k) out[k] += (1 - lack * lack) * (sums[k] / total);
    }
}

VECTORISED void sum_rows(Rows rows, const double* values, Index width, double* out) {
    for (Index r = 0; r < rows.count; ++r)
        for (Index i = rows.begins[r]; i < rows.ends[r]; ++i)
            add_multiple(rows.weights[i], values + rows.columns[i] * width, out + r * width, width);
}

}  // namespace hpcms
