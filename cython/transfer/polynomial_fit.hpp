// The weights that evaluate a weighted least-squares polynomial at the origin. The normal equations are factored
// term by term, by increasing degree, so that a term which the points cannot carry is left out.
#pragma once

#include <map>

#include "common/small_algebra.hpp"
#include "common/small_products.hpp"

namespace hpcms {

constexpr Index BLOCK = 4 * QUAD;  // arrays are padded to whole blocks, whose sums fill four registers

inline Index padded(Index count, Index block) { return (count + block - 1) / block * block; }

// The monomials of `dim` coordinates up to a degree, followed by `normals` further coordinates by themselves.
struct Monomials {
    struct Term {
        int parent, axis, degree;  // the term is its parent times the coordinate `axis`
    };
    int dim, degree, tangential;  // the last is the number of terms before the normal coordinates
    std::vector<Term> terms{{0, 0, 0}};
    // The Gram matrix has few distinct entries, the moments. Each is the product of one pair of terms.
    std::vector<std::pair<int, int>> moments;
    std::vector<int> moment_of;  // for each entry of the Gram matrix

    Monomials(int dim, int normals, int degree) : dim(dim), degree(degree) {
        for (std::size_t parent = 0; parent < terms.size() && terms[parent].degree < degree; ++parent)
            for (int axis = terms[parent].axis; axis < dim; ++axis)
                terms.push_back({int(parent), axis, terms[parent].degree + 1});
        tangential = terms.size();
        for (int axis = dim; axis < dim + normals; ++axis) terms.push_back({0, axis, 1});

        const int size = terms.size();
        std::map<std::vector<int>, int> known;
        moment_of.resize(size * size);
        for (int a = 0; a < size; ++a)
            for (int b = a; b < size; ++b) {
                std::vector<int> axes;
                for (int term : {a, b})
                    for (; term; term = terms[term].parent) axes.push_back(terms[term].axis);
                std::sort(axes.begin(), axes.end());
                const auto [place, is_new] = known.emplace(axes, int(moments.size()));
                if (is_new) moments.emplace_back(a, b);
                moment_of[a * size + b] = place->second;
            }
    }
};

// Weighted points around the origin, at distances up to 1. The weights of a typical stencil sum to about 1.
struct Samples {
    Index stride;  // the number of points, padded to pairs of registers with weights of 0
    const double* coordinates;  // one coordinate after the other
    const double* root_weights;
    const double* target;  // its coordinates, of which only the normal ones are not 0
};

class PolynomialFit {
    // A term whose squared pivot falls below this share of its squared norm depends on the earlier ones, as far
    // as normal equations can tell. Leaving it out is no loss if its remainder at the target is below CONSISTENT.
    static constexpr double DEPENDENT = 1e-10, CONSISTENT = 1e-7;
    // A term's remainder at the target, over its pivot, is about what it adds to the sum of absolute weights.
    // A normal coordinate only removes a small defect, so it may add less than a term that gives an order.
    static constexpr double DEAREST_TERM = 30, DEAREST_NORMAL = 2;
    static constexpr double ROUNDING = 1e-14;
    static constexpr int REFINEMENTS = 4;  // a factor that needs more has lost nearly all its digits

    const Monomials* monomials = nullptr;
    Samples samples{};
    Index size = 0, height = 0;
    std::vector<double> basis, moments, lower, inverse_pivots, at_target, solution, pivots2;

  public:
    int carried = 0;  // the highest degree up to which no term that matters has been left out

    inline void factor(const Monomials& space, const Samples& points, bool uses_normals) {
        monomials = &space, samples = points;
        size = space.terms.size(), height = padded(size + 1, BLOCK);
        evaluate_basis();
        moments.resize(space.moments.size());
        for (std::size_t k = 0; k < moments.size(); ++k)
            moments[k] = padded_dot(values_of(space.moments[k].first), values_of(space.moments[k].second));
        lower.assign(size * height, 0.0), inverse_pivots.resize(size), pivots2.resize(size);
        carried = space.degree;
        for (Index j = 0; j < space.tangential; ++j) eliminate(j, DEAREST_TERM);
        for (Index j = space.tangential; j < size; ++j) eliminate(j, uses_normals ? DEAREST_NORMAL : 0);
    }

    // Returns the share of a normal coordinate's variance that is no polynomial of the tangential ones.
    inline double unexplained(int normal) const {
        const Index j = monomials->tangential + normal;
        const double variance = gram(j, j) - lower[j] * lower[j];
        return variance > 0 ? pivots2[j] / variance : 0;
    }

    // Writes a weight for each point, with the padding. Returns whether iterative refinement has converged.
    inline bool write_weights(double* out) {
        solution.resize(size);
        for (Index j = 0; j < size; ++j) solution[j] = lower[j * height + size];
        std::fill_n(out, samples.stride, 0.0);
        double residual = 0;
        for (int step = 0; step <= REFINEMENTS; ++step) {
            add_polynomial(solution, out);
            residual = 0;
            for (Index j = 0; j < size; ++j) {
                solution[j] = inverse_pivots[j] ? at_target[j] - padded_dot(values_of(j), out) : 0;
                residual = std::max(residual, std::abs(solution[j]));
            }
            if (residual < ROUNDING) break;
            for (Index j = 0; j < size; ++j) {
                solution[j] *= inverse_pivots[j];
                add_multiple(-solution[j], &lower[j * height + j + 1], solution.data() + j + 1, size - j - 1);
            }
        }
        for (Index i = 0; i < samples.stride; ++i) out[i] *= samples.root_weights[i];
        return residual < 100 * ROUNDING;
    }

  private:
    inline const double* values_of(Index term) const { return &basis[term * samples.stride]; }
    inline double gram(Index a, Index b) const { return moments[monomials->moment_of[a * size + b]]; }

    inline double padded_dot(const double* a, const double* b) const {
        Quad even = {}, odd = {}, left, right;
        for (Index i = 0; i < samples.stride; i += 2 * QUAD) {
            load(left, a + i), load(right, b + i), even += left * right;
            load(left, a + i + QUAD), load(right, b + i + QUAD), odd += left * right;
        }
        even += odd;
        return (even[0] + even[2]) + (even[1] + even[3]);
    }

    static inline void load(Quad& quad, const double* from) { std::memcpy(&quad, from, sizeof quad); }

    inline void evaluate_basis() {
        const Index stride = samples.stride;
        basis.resize(size * stride), at_target.assign(size, 0.0);
        std::copy_n(samples.root_weights, stride, basis.data());
        at_target[0] = 1;
        for (Index j = 1; j < size; ++j) {
            const auto term = monomials->terms[j];
            const double *parent = values_of(term.parent), *coordinate = samples.coordinates + term.axis * stride;
            double* own = &basis[j * stride];
#pragma omp simd
            for (Index i = 0; i < stride; ++i) own[i] = parent[i] * coordinate[i];
            at_target[j] = at_target[term.parent] * samples.target[term.axis];
        }
    }

    // Computes a column of the Cholesky factor. The terms' values at the target are its last row, and so the
    // forward substitution comes with it. A term that is left out gets a column of zeros.
    inline void eliminate(Index j, double dearest) {
        double* column = &lower[j * height];
        for (Index i = j; i < size; ++i) column[i] = gram(j, i);
        column[size] = at_target[j];
        for (Index first = j / BLOCK * BLOCK; first < height; first += BLOCK) {
            Quad sums[BLOCK / QUAD], earlier;
            std::memcpy(sums, column + first, sizeof sums);
            for (const double* other = lower.data(); other < column; other += height)
#pragma GCC unroll 4
                for (int q = 0; q < BLOCK / QUAD; ++q)
                    load(earlier, other + first + q * QUAD), sums[q] -= other[j] * earlier;
            std::memcpy(column + first, sums, sizeof sums);
        }
        const double pivot2 = pivots2[j] = column[j], remainder = column[size];
        const bool is_normal = j >= monomials->tangential;
        const bool is_affordable = remainder * remainder < dearest * dearest * pivot2;
        const bool is_kept = !j || (pivot2 > DEPENDENT * gram(j, j) && is_affordable);
        if (!is_kept && !is_normal && std::abs(remainder) > CONSISTENT)
            carried = std::min(carried, monomials->terms[j].degree - 1);
        const double inverse = inverse_pivots[j] = is_kept ? 1 / std::sqrt(pivot2) : 0;
#pragma omp simd
        for (Index i = j / BLOCK * BLOCK; i < height; ++i) column[i] *= i < j ? 0 : inverse;
    }

    // Back-substitutes in place, and adds the polynomial with these coefficients at the points.
    inline void add_polynomial(std::vector<double>& coefficients, double* out) const {
        double* c = coefficients.data();
        for (Index j = size; j--;) {
            c[j] *= inverse_pivots[j];
            for (Index i = 0; i < j; ++i) c[i] -= c[j] * lower[i * height + j];
        }
        for (Index first = 0; first < samples.stride; first += 2 * QUAD) {
            Quad sums[2], values;
            std::memcpy(sums, out + first, sizeof sums);
            for (Index j = 0; j < size; ++j)
                for (int q = 0; q < 2; ++q) load(values, values_of(j) + first + q * QUAD), sums[q] += c[j] * values;
            std::memcpy(out + first, sums, sizeof sums);
        }
    }
};

}  // namespace hpcms
