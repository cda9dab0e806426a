// Non-negative weights that reproduce linear functions at the origin, as far as the points' convex hull allows.
//
// Among all such weights, the barycentric coordinates in the Delaunay simplex have the least second moment:
// Rajan, "Optimality of the Delaunay triangulation in R^d" (1994). They are found by the active-set method for
// non-negative least squares of Lawson and Hanson, with a penalty on that moment, which is then taken away.
#pragma once

#include "common/small_algebra.hpp"

namespace hpcms {

class ConvexWeights {
    // A penalty moves the result by about its square. The first keeps the simplex small, even if it then misses
    // the origin slightly. The second finds the simplex that holds it, and is still far above rounding.
    static constexpr double FIRM_PENALTY = 0.03, SLIGHT_PENALTY = 1e-3;
    // That simplex is taken unless its second moment is larger by this many times the miss. The two errors are
    // equal for a field that bends on a scale of 50 radii, as a sliver along the hull or across noise never is.
    static constexpr double MOMENT_PER_MISS = 100;
    static constexpr double NEAR_HULL = 1e-4;  // a target this near errs less than it would in a wider simplex
    static constexpr double ROUNDING = 1e-14;

    int dim = 0, height = 0;
    Index count = 0;
    std::vector<double> columns;  // for each point: 1, its coordinates, and its penalty
    std::vector<Index> active, small_active;
    std::vector<double> weights, small_weights, trial, residual, orthonormal, upper;

  public:
    // Writes the weights, and returns whether the origin lies in the hull. The points lie in the unit ball.
    inline bool find(int dimension, const double* coordinates, Index stride, Index points, double* out) {
        dim = dimension, height = dim + 2, count = points;
        columns.resize(count * height);
        for (Index i = 0; i < count; ++i) {
            double* column = &columns[i * height];
            for (int k = 0; k < dim; ++k) column[1 + k] = coordinates[k * stride + i];
            column[0] = 1;
        }
        active.clear(), weights.clear();
        penalise(FIRM_PENALTY);
        double miss = residual_norm();
        if (miss > 100 * ROUNDING) {
            const double small_moment = second_moment();
            small_active = active, small_weights = weights;
            penalise(SLIGHT_PENALTY);
            minimise(dim + 1);
            if (second_moment() - small_moment < MOMENT_PER_MISS * (miss - residual_norm())) miss = residual_norm();
            else active = small_active, weights = small_weights;
        }

        // Multiples of 2^-52 that sum to exactly 1 keep fractions within [0, 1], in spite of rounding.
        const double total = std::accumulate(weights.begin(), weights.end(), 0.0);
        double left = 1;
        std::fill_n(out, count, 0.0);
        for (std::size_t a = 0; a < active.size(); ++a)
            if (weights[a] > ROUNDING) left -= out[active[a]] = std::floor(weights[a] / total * 0x1p52) * 0x1p-52;
        *std::max_element(out, out + count) += left;
        return miss < NEAR_HULL;
    }

  private:
    // Chooses the points with a penalty, and then their weights without it.
    inline void penalise(double penalty) {
        for (double* column = columns.data(); column < columns.data() + columns.size(); column += height)
            column[dim + 1] = penalty * (1 + dot(column + 1, column + 1, dim));
        minimise(dim + 2);
        restore_feasibility(dim + 1);
    }

    inline double residual_norm() const { return std::sqrt(dot(residual.data(), residual.data(), dim + 1)); }

    inline double second_moment() const {
        double moment = 0;
        for (std::size_t a = 0; a < active.size(); ++a) {
            const double* x = &columns[active[a] * height + 1];
            moment += weights[a] * dot(x, x, dim);
        }
        return moment;
    }

    // Fits (1, 0, ..., 0) with the first `rows` entries of the columns, from the present active set on.
    inline void minimise(int rows) {
        restore_feasibility(rows);
        for (Index step = 0; step < 3 * count; ++step) {  // the limit only guards against cycling by rounding
            Index best = -1;
            double steepest = ROUNDING * std::sqrt(dot(residual.data(), residual.data(), rows));
            if (steepest < ROUNDING * ROUNDING) return;
            for (Index i = 0; i < count; ++i) {
                double slope = 0;
                for (int k = 0; k < rows; ++k) slope += columns[i * height + k] * residual[k];
                if (slope > steepest && std::find(active.begin(), active.end(), i) == active.end())
                    best = i, steepest = slope;
            }
            if (best < 0) return;
            active.push_back(best), weights.push_back(0);
            restore_feasibility(rows);
            if (active.back() != best) return;
        }
    }

    // Moves towards the least-squares solution on the active set, and drops each point whose weight reaches 0.
    inline void restore_feasibility(int rows) {
        while (true) {
            solve(rows);
            double step = 1;
            int blocking = -1;
            for (std::size_t a = 0; a < active.size(); ++a)
                if (trial[a] <= 0) {
                    const double allowed = weights[a] > 0 ? weights[a] / (weights[a] - trial[a]) : 0;
                    if (allowed <= step) step = allowed, blocking = a;
                }
            for (std::size_t a = 0; a < active.size(); ++a) weights[a] += step * (trial[a] - weights[a]);
            if (blocking < 0) return;
            active.erase(active.begin() + blocking), weights.erase(weights.begin() + blocking);
        }
    }

    // Sets `trial` and `residual` by modified Gram-Schmidt. A dependent column gets the weight 0.
    NOT_CLONED void solve(int rows) {
        const int size = active.size();
        orthonormal.resize(size * rows), upper.assign(size * size, 0.0), trial.assign(size, 0.0);
        residual.assign(rows, 0.0), residual[0] = 1;
        const auto remove = [&](int a, double* from) {
            double share = 0;
            for (int k = 0; k < rows; ++k) share += orthonormal[a * rows + k] * from[k];
            for (int k = 0; k < rows; ++k) from[k] -= share * orthonormal[a * rows + k];
            return share;
        };
        for (int a = 0; a < size; ++a) {
            double* own = &orthonormal[a * rows];
            std::copy_n(&columns[active[a] * height], rows, own);
            for (int b = 0; b < a; ++b) upper[b * size + a] = remove(b, own);
            const double norm = std::sqrt(dot(own, own, rows));
            const double inverse = upper[a * size + a] = norm > 100 * ROUNDING ? 1 / norm : 0;
            for (int k = 0; k < rows; ++k) own[k] *= inverse;
            trial[a] = remove(a, residual.data());
        }
        for (int a = size; a--;) {
            remove(a, residual.data());  // a second time, since the residual may be tiny
            for (int b = a + 1; b < size; ++b) trial[a] -= upper[a * size + b] * trial[b];
            trial[a] *= upper[a * size + a];
        }
    }
};

}  // namespace hpcms
