// The principal component analysis of a weighted neighbourhood: which directions its points resolve.
#pragma once

#include <numeric>

#include "quasi/local_fit.hpp"

namespace hpcms {

// An axis is resolved if the neighbours' standard deviation along it is tiny neither relative to that along
// the first axis, as across a line, nor relative to the support radius, as in a close pair of points.
class PrincipalAxes {
    // An axis narrower than this fraction of the first is used only within `reach` standard deviations.
    static constexpr double NARROW = 0.2;
    static constexpr double FIRST_PER_SUPPORT = 1.0 / 16;  // floor of the first deviation over the support

    int dim;
    double flatness, reach, support;
    std::vector<double> mean, centred, weighted, covariance, vectors;
    std::vector<int> order;

  public:
    // The axes are sorted by decreasing deviation. Their shares lie in [0, 1], and never increase.
    std::vector<double> shares, deviations;

    PrincipalAxes(int dim, double flatness, double reach, double support)
        : dim(dim), flatness(flatness), reach(reach), support(support), mean(dim),
          covariance(dim * dim), order(dim), shares(dim), deviations(dim) {}

    // Returns whether every axis has a full share, by sufficient tests that are cheaper than `find`.
    inline bool are_clearly_resolved(const Neighbourhood& near, Spread spread) {
        if (!(spread.least > 0)) return false;
        double bound = std::pow(FIRST_PER_SUPPORT * support * near.scale, 2);
        const double least_width = 2 * (spread.mahalanobis2 <= reach * reach ? flatness : std::max(flatness, NARROW));
        if (spread.least >= least_width * least_width * std::max(bound, spread.most)) return true;
        if (dim * spread.least < least_width * least_width * spread.most / dim) return false;
        find_covariance(near);
        bound = std::max(bound, std::sqrt(dot(covariance.data(), covariance.data(), dim * dim)));
        // A Cholesky factorisation of the shifted matrix succeeds only if no eigenvalue is below the shift.
        double* factor = covariance.data();
        for (int k = 0; k < dim; ++k) {
            double* row = &factor[k * dim];
            row[k] -= least_width * least_width * bound;
            for (int j = 0; j < k; ++j) {
                for (int l = 0; l < j; ++l) row[j] -= row[l] * factor[j * dim + l] / factor[l * dim + l];
                row[k] -= row[j] * row[j] / factor[j * dim + j];
            }
            if (!(row[k] > 0)) return false;
        }
        return true;
    }

    inline void find(const Neighbourhood& near) {
        find_covariance(near);
        diagonalise(dim, covariance.data(), vectors, order);
        double beyond2 = 0;  // the squared distance from x to the span of the earlier axes
        for (int k = 0; k < dim; ++k) deviations[k] = std::sqrt(std::max(covariance[order[k] * (dim + 1)], 0.0));
        const double first = std::max(deviations[0], FIRST_PER_SUPPORT * support * near.scale);
        for (int k = dim; k--;) {
            beyond2 += std::pow(dot(&vectors[order[k] * dim], mean.data(), dim), 2);
            const double width = deviations[k] / first, far = ramp(std::sqrt(beyond2), reach * deviations[k]);
            shares[k] = ramp(width, flatness) * (1 - far * (1 - ramp(width, NARROW)));
        }
        for (int k = 1; k < dim; ++k) shares[k] *= shares[k - 1];
    }

    // Writes the neighbours' offsets along the first `used` axes.
    inline void project(const Neighbourhood& near, int used, std::vector<double>& out) const {
        out.assign(used * near.count, 0.0);
        for (int k = 0; k < used; ++k)
            for (int j = 0; j < dim; ++j)
                add_multiple(vectors[order[k] * dim + j], near.offsets + j * near.count, &out[k * near.count], near.count);
    }

  private:
    inline void find_covariance(const Neighbourhood& near) {
        const Index count = near.count;
        const double inverse = 1 / near.total;
        centred.resize(dim * count), weighted.resize(count);
        for (int k = 0; k < dim; ++k) {
            const double *offsets = near.offsets + k * count, *w = near.weights;
            const double middle = mean[k] = dot(w, offsets, count) * inverse;
            double *own = &centred[k * count], *products = weighted.data();
#pragma omp simd
            for (Index i = 0; i < count; ++i) products[i] = w[i] * (own[i] = offsets[i] - middle);
            for (int j = 0; j <= k; ++j)
                covariance[k * dim + j] = covariance[j * dim + k] = dot(products, &centred[j * count], count) * inverse;
        }
    }
};

}  // namespace hpcms
